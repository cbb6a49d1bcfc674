"""The KV cache on a mesh. Each replica has a pool of blocks, and numbers its own.

The spec's `KVCache` lays out one device's part.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Float, Int

from uniopsd.model.cache_contract import AttentionShape, KVCache, StepTokens
from uniopsd.model.primitives import Heads
from uniopsd.model.sharding import FEATURES, FSDP, LANES, TENSOR
from uniopsd.model.spec import ModelSpec

PACKED = PartitionSpec(None, FSDP, None, TENSOR)

BlockTables = Int[Array, "replica slot index"]
PerBlock = Int[Array, "replica block"]
PerToken = Int[Array, "replica token"]  # of a pack, with each replica's lanes end to end
Packed = tuple[Float[Array, "layer replica token head dim"], ...]  # a pack's keys and its values


def abstract_cache(spec: ModelSpec, blocks: int, block_size: int) -> KVCache:
    """The shapes and places of a cache with so many blocks per replica."""
    kind = spec.cache
    sharding = NamedSharding(spec.mesh, kind.placement())

    def array(*shape: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, jnp.dtype(spec.dtype), sharding=sharding)

    return kind.of(spec.architecture, spec.replicas * blocks, block_size, array)


def _on_each_device(
    spec: ModelSpec, function: Callable[..., Any], inputs: tuple[PartitionSpec, ...], outputs: Any
) -> Callable[..., Any]:
    """`function` of the cache and more, on each device's own parts."""
    in_specs = spec.cache.placement(), *inputs
    return jax.shard_map(
        function, mesh=spec.mesh, in_specs=in_specs, out_specs=outputs, check_vma=False
    )


@functools.partial(jax.jit, static_argnums=0)
def _take_blocks(spec: ModelSpec, pool: Array, sources: PerBlock) -> Array:
    placement = spec.cache.placement()

    def on_device(pool: Array, sources: Array) -> Array:
        return jnp.take(pool, sources[0], axis=tuple(placement).index(FSDP), mode="clip")

    return _on_each_device(spec, on_device, (LANES,), placement)(pool, sources)


def resized_cache(spec: ModelSpec, cache: KVCache, sources: PerBlock) -> KVCache:
    """A cache whose blocks are the old one's at `sources`. The old arrays go one by one."""

    def resized(pool: Array) -> Array:
        new_pool = _take_blocks(spec, pool, sources)
        pool.delete()
        return new_pool

    return jax.tree.map(resized, cache)


@functools.partial(jax.jit, static_argnums=0)
def recall(spec: ModelSpec, cache: KVCache, blocks: PerToken, offsets: PerToken) -> Packed:
    """The keys and values at these places."""

    def on_device(cache: KVCache, blocks: Array, offsets: Array) -> Packed:
        keys, values = cache.read(blocks[0], offsets[0])
        return keys[:, None], values[:, None]

    return _on_each_device(spec, on_device, (LANES, LANES), PACKED)(cache, blocks, offsets)


@functools.partial(jax.jit, static_argnums=0, donate_argnums=1)
def store_prompts(
    spec: ModelSpec,
    cache: KVCache,
    packed: Packed,
    blocks: PerBlock,
    sources: Int[Array, "replica block offset"],
) -> KVCache:
    """Fills `blocks`, which end with -1s, from the packed tokens at `sources`."""

    def on_device(cache: KVCache, packed: Packed, blocks: Array, sources: Array) -> KVCache:
        keys, values = packed
        return cache.write(keys[:, 0], values[:, 0], blocks[0], sources[0])

    store = _on_each_device(spec, on_device, (PACKED, LANES, LANES), cache.placement())
    return store(cache, packed, blocks, sources)


def extend_and_attend(
    spec: ModelSpec,
    cache: KVCache,
    layer: Any,
    qkv: tuple[Heads, Heads, Heads],
    tokens: StepTokens,
    tables: BlockTables,
    shape: AttentionShape,
) -> tuple[KVCache, Heads]:
    """`KVCache.attend` on every device."""

    def on_device(cache: KVCache, *of_replica: Any) -> tuple[KVCache, Heads]:
        qkv, tokens, table = jax.tree.map(lambda array: array[0], of_replica)
        cache, attended = cache.attend(layer, qkv, tokens, table, shape)
        queries = qkv[0]
        return cache, attended.reshape(1, *queries.shape).astype(queries.dtype)

    outputs = cache.placement(), FEATURES
    step = _on_each_device(spec, on_device, (FEATURES, LANES, LANES), outputs)
    return step(cache, qkv, tokens, tables)
