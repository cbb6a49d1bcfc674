"""What an NVIDIA GPU and its libraries can do, and what to tell a user where they fall short."""

import functools
import importlib.metadata
import logging
from collections.abc import Mapping

import jax

logger = logging.getLogger(__name__)

_FIRST_WITH_BFLOAT16 = 8  # compute capability, of the A100

# A library's packages for CUDA 12 and for CUDA 13. The first two pairs write the same files.
_GENERATIONS = {
    "cuDNN": ("nvidia-cudnn-cu12", "nvidia-cudnn-cu13"),
    "NCCL": ("nvidia-nccl-cu12", "nvidia-nccl-cu13"),
    "NVRTC": ("nvidia-cuda-nvrtc-cu12", "nvidia-cuda-nvrtc"),
}
CPU_TORCH_REMEDY = (
    "PyTorch's default build brings CUDA libraries of its own, and UniOPSD uses it only on the "
    "CPU. In a new environment, run `pip install torch --index-url "
    "https://download.pytorch.org/whl/cpu` first, and then install one of `cuda` and `cuda12`."
)
DRIVER_NEEDS = (
    "The `cuda` extra needs driver 580 and a T4 or a later GPU; `cuda12` needs driver 525, and "
    "also serves a V100."
)


def capability(device: jax.Device) -> int:
    """An NVIDIA GPU's major compute capability, such as 9 for an H100. Other devices have 0."""
    major = str(getattr(device, "compute_capability", "")).partition(".")[0]
    return int(major) if device.platform == "gpu" and major.isdecimal() else 0


def lacks_bfloat16(device: jax.Device) -> bool:
    """Whether this is an NVIDIA GPU from before the A100, such as a T4 or a V100."""
    return 0 < capability(device) < _FIRST_WITH_BFLOAT16


@functools.cache
def warn_of_no_bfloat16(device_kind: str, asked: str) -> None:
    """Says once what becomes of `model.dtype` on a GPU without bfloat16."""
    if asked == "auto":
        logger.warning(
            "A %s has no bfloat16, so the model computes in float32 with XLA's attention. That "
            "takes more memory and time; model.lora_rank=16 saves memory.",
            device_kind,
        )
    elif asked == "bfloat16":
        logger.warning(
            "A %s has no bfloat16, so XLA emulates it, and computes attention in place of cuDNN. "
            "That saves memory and no time. model.dtype=auto takes float32.",
            device_kind,
        )


def installed_libraries() -> dict[str, str]:
    """The version of each of NVIDIA's packages."""
    versions = {}
    for package in importlib.metadata.distributions():
        name = (package.name or "").lower().replace("_", "-")
        if name.startswith("nvidia-"):
            versions[name] = package.version
    return versions


def library_conflict(installed: Mapping[str, str]) -> str:
    """A sentence on the libraries that are installed for two versions of CUDA, if there are any."""
    doubled = [name for name, packages in _GENERATIONS.items() if set(packages) <= set(installed)]
    if not doubled:
        return ""
    return (
        f"{', '.join(doubled)}: installed for both CUDA 12 and 13, so JAX may load the wrong one."
    )
