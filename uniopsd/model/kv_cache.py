"""The KV cache on a mesh: a slot for each response in progress. Each replica numbers its own.

The tuning chooses the class that lays out one device's part.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Float, Int

from uniopsd.model.primitives import Heads
from uniopsd.model.sharding import FEATURES, FSDP, LANES, TENSOR
from uniopsd.model.spec import ModelSpec

PACKED = PartitionSpec(None, FSDP, None, TENSOR)

Cache = Any  # a `DenseCache`, or a class with its methods
PerRequest = Int[Array, "replica request"]
PerToken = Int[Array, "replica token"]  # of a pack, with each replica's lanes end to end
Packed = tuple[Float[Array, "layer replica token head dim"], ...]  # its keys and its values


def abstract_cache(spec: ModelSpec, slots: int, needed: int, most: int) -> Cache:
    """The shape and place of a cache of `slots` per replica, each for at least `needed` tokens."""
    kind = spec.tuning.cache
    sharding = NamedSharding(spec.mesh, kind.placement())

    def array(*shape: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, jnp.dtype(spec.dtype), sharding=sharding)

    return kind.of(spec.architecture, spec.replicas * slots, kind.room(needed, most), array)


def grown_cache(cache: Cache | None, like: Cache) -> Cache:
    """A cache of that shape which holds all that `cache` did. Its arrays go one by one."""

    def grown(x: Array, like: Any) -> Array:
        padded = jnp.pad(x, [(0, new - old) for old, new in zip(x.shape, like.shape, strict=True)])
        x.delete()
        return jax.device_put(padded, like.sharding)

    if cache is None:
        return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype, device=x.sharding), like)
    return jax.tree.map(grown, cache, like)


def _on_each_device(spec: ModelSpec, function: Any, inputs: tuple, outputs: Any) -> Any:
    inputs = spec.tuning.cache.placement(), *inputs
    return jax.shard_map(
        function, mesh=spec.mesh, in_specs=inputs, out_specs=outputs, check_vma=False
    )


@functools.partial(jax.jit, static_argnums=0)
def recall(spec: ModelSpec, cache: Cache, slots: PerToken, positions: PerToken) -> Packed:
    """The keys and values at these places."""

    def on_device(cache: Cache, slots: Array, positions: Array) -> Packed:
        return tuple(x[:, None] for x in cache.read(slots[0], positions[0]))

    return _on_each_device(spec, on_device, (LANES, LANES), PACKED)(cache, slots, positions)


@functools.partial(jax.jit, static_argnums=0, donate_argnums=1)
def store_prompts(
    spec: ModelSpec,
    cache: Cache,
    packed: Packed,
    slots: PerRequest,
    sources: Int[Array, "replica request token"],
) -> Cache:
    """Fills `slots`, which end with -1s, from the packed tokens at `sources`."""

    def on_device(cache: Cache, packed: Packed, slots: Array, sources: Array) -> Cache:
        return cache.write(*(x[:, 0] for x in packed), slots[0], sources[0])

    store = _on_each_device(spec, on_device, (PACKED, LANES, LANES), cache.placement())
    return store(cache, packed, slots, sources)


def extend_and_attend(
    spec: ModelSpec,
    cache: Cache,
    layer: Any,
    qkv: tuple[Heads, Heads, Heads],
    slots: PerRequest,
    lengths: PerRequest,
    run: int,
) -> tuple[Cache, Heads]:
    """One decode step: stores each entry's token, the last of its `lengths`, and attends.

    An entry of length 0 is idle. A slot has at most `run` entries, and they follow one another.
    """

    def on_device(cache: Cache, qkv: Any, slots: Array, lengths: Array) -> Any:
        cache, attended = cache.attend(layer, [x[0] for x in qkv], slots[0], lengths[0], run)
        return cache, attended.reshape(qkv[0].shape).astype(qkv[0].dtype)

    outputs = cache.placement(), FEATURES
    step = _on_each_device(spec, on_device, (FEATURES, LANES, LANES), outputs)
    return step(cache, qkv, slots, lengths)
