"""The (fsdp, tensor) mesh, and how arrays are placed on it."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from uniopsd.errors import UserError

FSDP, TENSOR = "fsdp", "tensor"

Axes = tuple[str | None, ...]  # the mesh axis of each of a weight's last dimensions

# Activations are [lane, token, feature]; lanes are divided among the replicas on `fsdp`.
LANES = PartitionSpec(FSDP)
FEATURES = PartitionSpec(FSDP, None, TENSOR)


def make_mesh(fsdp: int, tensor: int, devices: Sequence[Any] | None = None) -> Mesh:
    """A mesh of the first devices. `fsdp` 0 takes all that the tensor axis leaves."""
    devices = sorted(devices or jax.devices(), key=lambda device: device.process_index)
    fsdp = fsdp or max(len(devices) // tensor, 1)
    if fsdp * tensor > len(devices):
        raise UserError(
            f"mesh.fsdp={fsdp} by mesh.tensor={tensor} needs {fsdp * tensor} devices, and there "
            f"are {len(devices)}. Lower them; mesh.fsdp=0 uses the devices that are there."
        )
    hosts = jax.process_count()
    if hosts > 1 and (fsdp * tensor < len(devices) or fsdp % hosts):
        raise UserError(
            f"On {hosts} hosts the mesh must use all {len(devices)} devices, and mesh.tensor must "
            "divide the devices of one host. Set mesh.fsdp=0, and lower mesh.tensor if need be."
        )
    return Mesh(np.array(devices[: fsdp * tensor]).reshape(fsdp, tensor), (FSDP, TENSOR))


def one_device(mesh: Mesh) -> Mesh:
    """The 1x1 mesh of this host's first device."""
    return Mesh(np.array(mesh.local_devices[:1]).reshape(1, 1), (FSDP, TENSOR))


def weight_sharding(axes: Axes, shape: Sequence[int], mesh: Mesh, gathered: bool) -> NamedSharding:
    """A dimension that its axis does not divide stays whole."""
    axes = (None,) * (len(shape) - len(axes)) + axes

    def is_split(axis: str | None, size: int) -> bool:
        if axis is None or (gathered and axis == FSDP):
            return False
        return size % mesh.shape[axis] == 0

    kept = [axis if is_split(axis, size) else None for axis, size in zip(axes, shape, strict=True)]
    return NamedSharding(mesh, PartitionSpec(*kept))


def constrain(tree: Any, mesh: Mesh, spec: PartitionSpec) -> Any:
    return jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, spec))


def put(tree: Any, mesh: Mesh, spec: PartitionSpec = LANES) -> Any:
    """Places NumPy arrays, which every host of the mesh holds alike."""
    sharding = NamedSharding(mesh, spec)
    if sharding.is_fully_addressable:
        return jax.device_put(tree, sharding)
    return jax.tree.map(
        lambda x: jax.make_array_from_callback(np.shape(x), sharding, np.asarray(x).__getitem__),
        tree,
    )


@functools.partial(jax.jit, static_argnums=1)
def _replicated(tree: Any, mesh: Mesh) -> Any:
    return constrain(tree, mesh, PartitionSpec())


def fetch(tree: Any, mesh: Mesh) -> Any:
    """Whole NumPy arrays, on every host."""
    return jax.device_get(_replicated(tree, mesh) if mesh.is_multi_process else tree)
