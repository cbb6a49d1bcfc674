"""The frozen copy of the weights that a host samples from, and the mesh that it lies on."""

import dataclasses
import functools

import jax
from jax.sharding import Mesh, NamedSharding
from jaxtyping import Array

from uniopsd.errors import UserError
from uniopsd.model.decoder import unstack
from uniopsd.model.spec import ModelSpec
from uniopsd.records import Weights


@functools.partial(jax.jit, static_argnums=0)
def take_snapshot(spec: ModelSpec, weights: Weights) -> Weights:
    """The weights in the compute type, gathered once so that no decode step moves any."""

    def gathered(name: str, weight: Array) -> Array:
        own_part = spec.placed({name: weight})  # cast before it travels
        return spec.placed(own_part, gathered=True)[name]

    cast = spec.in_compute_type(weights)
    parts = unstack(cast) if spec.unroll else cast
    return {name: jax.tree.map(functools.partial(gathered, name), parts[name]) for name in parts}


def with_tensor_axis(spec: ModelSpec, tensor: int) -> ModelSpec:
    """The spec on a mesh of the same devices with that tensor axis; unchanged for 0."""
    if not tensor:
        return spec
    model, mesh = spec.architecture, spec.mesh
    if mesh.size % tensor or model.largest_tensor_axis % tensor:
        raise UserError(
            f"mesh.sampler_tensor={tensor} must divide a host's {mesh.size} devices, and "
            f"{model.largest_tensor_axis}, so that each device has whole heads. Lower it."
        )
    return dataclasses.replace(spec, mesh=Mesh(mesh.devices.reshape(-1, tensor), mesh.axis_names))


def _on_this_host(spec: ModelSpec, snapshot: Weights) -> tuple[ModelSpec, Weights]:
    """The same buffers on this host's part of the mesh, so that hosts sample independently."""
    mesh = spec.mesh.local_mesh

    def view(weight: jax.Array) -> jax.Array:
        shards = [shard.data for shard in weight.addressable_shards]
        sharding = NamedSharding(mesh, weight.sharding.spec)  # type: ignore[attr-defined]
        return jax.make_array_from_single_device_arrays(weight.shape, sharding, shards)

    return dataclasses.replace(spec, mesh=mesh), jax.tree.map(view, snapshot)


def host_snapshot(spec: ModelSpec, weights: Weights, tensor: int) -> tuple[ModelSpec, Weights]:
    """This host's snapshot, and the spec to sample with. All hosts must call this together."""
    spec = spec.for_sampling
    snapshot = take_snapshot(spec, weights)
    if jax.process_count() > 1:
        spec, snapshot = _on_this_host(spec, snapshot)
    own_spec = with_tensor_axis(spec, tensor)
    if own_spec.mesh == spec.mesh:
        return spec, snapshot

    def moved(name: str, weight: Array) -> Array:
        sharding = own_spec.sharding(name, weight.shape, gathered=True)
        return jax.device_put(weight, sharding)

    for name in snapshot:  # One at a time, so that two whole copies never exist.
        snapshot[name] = jax.tree.map(functools.partial(moved, name), snapshot[name])
    return own_spec, snapshot
