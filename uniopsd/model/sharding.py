"""The (fsdp, tensor) mesh, and the one table that places every weight on it."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from uniopsd.errors import UserError
from uniopsd.model.architecture import Architecture

FSDP, TENSOR = "fsdp", "tensor"

_WIDENING = "q", "k", "v", "gate", "up", *(f"delta_{letter}" for letter in "qkvzab")
_NARROWING = "o", "down", "delta_o"

# The mesh axis of a weight's trailing dimensions. A weight that is not listed is replicated.
WEIGHT_AXES: dict[str, tuple[str | None, ...]] = {
    "embed": (TENSOR, FSDP),
    "head": (TENSOR, FSDP),
    "positions": (None, FSDP),
    **{f"layers.{name}.kernel": (FSDP, TENSOR) for name in _WIDENING},
    **{f"layers.{name}.bias": (TENSOR,) for name in _WIDENING},
    **{f"layers.{name}.kernel": (TENSOR, FSDP) for name in _NARROWING},
    **{f"layers.delta_{letter}.taps": (TENSOR,) for letter in "qkv"},
}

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


def check_tensor_axis(architecture: Architecture, mesh: Mesh) -> None:
    tensor = mesh.shape[TENSOR]
    if architecture.largest_tensor_axis % tensor:
        heads = f"{architecture.kv_heads} KV heads"
        if architecture.delta_net:
            heads += f", its {architecture.delta_net.key_heads} key heads in delta-net layers"
        raise UserError(
            f"mesh.tensor={tensor} must divide the model's {heads} and its MLP width of "
            f"{architecture.mlp_width}. Lower it, and raise mesh.fsdp instead."
        )


def weight_sharding(
    name: str, shape: Sequence[int], mesh: Mesh, gathered: bool = False
) -> NamedSharding:
    """Where a weight lives. `gathered` is the layout for decoding: whole on every replica."""
    axes = WEIGHT_AXES.get(name, ())
    axes = (None,) * (len(shape) - len(axes)) + axes

    def is_split(axis: str | None, size: int) -> bool:
        if axis is None or (gathered and axis == FSDP):
            return False
        return size % mesh.shape[axis] == 0

    kept = [axis if is_split(axis, size) else None for axis, size in zip(axes, shape, strict=True)]
    return NamedSharding(mesh, PartitionSpec(*kept))


def constrain(tree: Any, mesh: Mesh, spec: PartitionSpec) -> Any:
    return jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, spec))


def constrain_weights(
    weights: dict[str, Any], mesh: Mesh, gathered: bool = False
) -> dict[str, Any]:
    return {
        name: jax.lax.with_sharding_constraint(x, weight_sharding(name, x.shape, mesh, gathered))
        for name, x in weights.items()
    }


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
