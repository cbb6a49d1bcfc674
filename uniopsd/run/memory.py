"""A quick count of the memory that a run must have. `plan` gives the compiler's full account."""

import math
from pathlib import Path

import jax
import jax.numpy as jnp
import psutil

from uniopsd.config import Config
from uniopsd.errors import UserError
from uniopsd.model.sharding import TENSOR
from uniopsd.model.spec import ModelSpec
from uniopsd.model.tuning import activation_bytes, tuning_for

GPU_SHARE = 0.92  # of a GPU's memory goes to JAX; the rest is for CUDA and NCCL
_INTERPRETER_BYTES = 10**9  # Python, the libraries and the compiler


def host_memory() -> int:
    """This machine's bytes, or its container's."""
    total = psutil.virtual_memory().total
    for file in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        if Path(file).exists() and (text := Path(file).read_text().strip()).isdigit():
            total = min(total, int(text))
    return total


def device_memory(spec: ModelSpec) -> int:
    """Bytes per device. Devices simulated on a CPU share their host's memory."""
    devices = spec.mesh.local_devices
    if limit := (devices[0].memory_stats() or {}).get("bytes_limit"):
        return limit
    return host_memory() // len(devices)


def weight_bytes(spec: ModelSpec, training: bool) -> int:
    """Bytes per device in copies of the weights, in the phase that holds most."""
    frozen = spec.architecture.parameters * jnp.dtype(spec.dtype).itemsize
    trained = 4 * sum(math.prod(x.shape) for x in jax.tree.leaves(spec.abstract_trained()))
    devices, snapshot = spec.mesh.size, frozen // spec.mesh.shape[TENSOR]
    if not training:
        return (trained + frozen * bool(spec.lora_rank)) // devices + snapshot
    # Weights, two moments and the reference stay; then comes the snapshot, or the gradient sums.
    return (3 * trained + frozen) // devices + max(snapshot, spec.streams * trained // devices)


def expected_bytes(config: Config, spec: ModelSpec) -> int:
    """A rough peak per device in training, with the interpreter's share on a CPU."""
    activations = activation_bytes(spec, tuning_for(config, spec).tokens)
    on_cpu = spec.mesh.devices.flat[0].platform == "cpu"
    kept = activations // spec.architecture.layers * 2 if spec.remat else activations
    return weight_bytes(spec, training=True) + kept + _INTERPRETER_BYTES * on_cpu


def check_memory(spec: ModelSpec, name: str, training: bool) -> None:
    needed, available = weight_bytes(spec, training), device_memory(spec)
    if needed > available:
        raise UserError(
            f"{name} needs at least {needed / 1e9:.0f} GB of memory per device, and this machine "
            f"has {available / 1e9:.0f} GB on each of {spec.mesh.size}. Use more devices, a "
            "smaller model.name or model.lora_rank=16, or try --config=quickstart. `uniopsd plan` "
            "tells what fits on which hardware."
        )
