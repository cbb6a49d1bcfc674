"""Divides a machine's GPUs among the runs of a sweep, without starting JAX on any."""

import math
import os
import subprocess

from uniopsd.cluster.variables import gpu_share

_VISIBLE = "CUDA_VISIBLE_DEVICES"


def visible_gpus() -> list[str]:
    """Those that the user or a scheduler has named, or else all that the driver lists."""
    listed = os.environ.get(_VISIBLE)
    if listed is None:
        command = ["nvidia-smi", "--query-gpu=uuid", "--format=csv,noheader"]
        try:
            listed = subprocess.check_output(command, text=True, stderr=subprocess.DEVNULL)
        except (OSError, subprocess.CalledProcessError):
            return []
    return [gpu for gpu in listed.replace(",", " ").split() if gpu != "-1"]


def gpu_shares(jobs: int) -> list[dict[str, str]]:
    """The environment variables of each of `jobs` runs at once.

    All shares are equal, so that a run has the same mesh and sizes whichever it gets.
    """
    gpus = visible_gpus() if jobs > 1 else []
    if not gpus:
        return [{}] * jobs
    if each := len(gpus) // jobs:
        return [{_VISIBLE: ",".join(gpus[job * each : (job + 1) * each])} for job in range(jobs)]
    runs_on_a_gpu = math.ceil(jobs / len(gpus))
    memory = {
        "XLA_CLIENT_MEM_FRACTION": f"{gpu_share(os.environ) / runs_on_a_gpu:.3f}",
        "XLA_PYTHON_CLIENT_MEM_FRACTION": "",  # its old name, and JAX refuses to have both
    }
    return [{_VISIBLE: gpus[job % len(gpus)], **memory} for job in range(jobs)]
