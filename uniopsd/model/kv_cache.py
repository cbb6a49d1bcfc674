"""The KV cache: one slot per response in progress, read in pages so that only live ones cost."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Int

from uniopsd.model.attention import MASKED, dot
from uniopsd.model.decoder import Heads
from uniopsd.model.sharding import FEATURES, FSDP, LANES, TENSOR
from uniopsd.model.spec import ModelSpec

_PAGE = 64
_PLACEMENT = PartitionSpec(None, FSDP, None, TENSOR)

PerRequest = Int[Array, "replica request"]


class Cache(NamedTuple):
    """Arrays of [layer, slot, page, KV head, token, dim]. Each replica numbers its own slots."""

    keys: Any
    values: Any

    @property
    def capacity(self) -> int:
        return self.keys.shape[2] * self.keys.shape[4]


def abstract_cache(spec: ModelSpec, slots: int, tokens: int) -> Cache:
    """The shape and place of a cache with `slots` per replica, each for `tokens`."""
    model, page = spec.architecture, min(_PAGE, tokens)
    shape = model.layers, spec.replicas * slots, -(-tokens // page), model.kv_heads, page
    sharding = NamedSharding(spec.mesh, _PLACEMENT)
    array = jax.ShapeDtypeStruct((*shape, model.head_dim), jnp.dtype(spec.dtype), sharding=sharding)
    return Cache(array, array)


def _on_each_device(spec: ModelSpec, function: Any, inputs: tuple, outputs: Any) -> Any:
    return jax.shard_map(
        function, mesh=spec.mesh, in_specs=(_PLACEMENT, *inputs), out_specs=outputs, check_vma=False
    )


def store_prompts(
    spec: ModelSpec,
    cache: Cache,
    layer: Any,
    k: Heads,
    v: Heads,
    slots: PerRequest,
    sources: Int[Array, "replica request token"],
) -> Cache:
    """Fills `slots`, which end with -1s, from the packed tokens at `sources`."""

    def on_device(cache: Cache, layer: Any, k: Heads, v: Heads, slots: Any, sources: Any) -> Cache:
        pages, heads, page, dim = cache.keys.shape[2:]

        def store(i: Array, cache: Cache) -> Cache:
            index = sources[0, i].reshape(pages, page)
            rows = (x.reshape(-1, heads, dim)[index].swapaxes(1, 2)[None, None] for x in (k, v))
            start = (layer, slots[0, i], 0, 0, 0, 0)
            return Cache(*map(jax.lax.dynamic_update_slice, cache, rows, (start, start)))

        return jax.lax.fori_loop(0, (slots >= 0).sum(), store, cache)

    inputs = PartitionSpec(), FEATURES, FEATURES, LANES, LANES
    store = _on_each_device(spec, on_device, inputs, _PLACEMENT)
    return store(cache, jnp.int32(layer), k, v, slots, sources)


def _attend_to_pages(cache: Cache, layer: Any, q: Array, slots: Array, lengths: Array) -> Array:
    """Takes the live pages of all requests as one list, a request's worth of entries at a time."""
    requests = len(q)
    pages, heads, page, dim = cache.keys.shape[2:]
    q = q.reshape(requests, heads, -1, dim) * dim**-0.5
    live = (jnp.arange(pages) * page < lengths[:, None]).ravel()
    order = jnp.nonzero(live, size=live.size, fill_value=live.size)[0].reshape(pages, requests)

    def visit(chunk: Array, parts: Any) -> Any:
        request, index = jnp.divmod(jnp.minimum(order[chunk], live.size - 1), pages)
        keys, values = (x[layer, slots[request], index] for x in cache)
        visible = (index * page)[:, None] + jnp.arange(page) < lengths[request, None]
        scores = jnp.where(visible[:, None, None], dot("rhgd,rhtd->rhgt", q[request], keys), MASKED)
        peak = scores.max(-1, keepdims=True)
        weights = jnp.exp(scores - peak)
        out = dot("rhgt,rhtd->rhgd", weights.astype(values.dtype), values)
        fresh = peak, weights.sum(-1, keepdims=True), out
        return jax.tree.map(lambda x, y: x.at[order[chunk]].set(y, mode="drop"), parts, fresh)

    column = jnp.zeros((live.size, *q.shape[1:3], 1))
    parts = column + MASKED, column, jnp.zeros((live.size, *q.shape[1:]))
    parts = jax.lax.fori_loop(0, -(-live.sum() // requests), visit, parts)
    peak, total, out = (x.reshape(requests, pages, *x.shape[1:]) for x in parts)
    share = jnp.exp(peak - peak.max(1, keepdims=True))
    return (share * out).sum(1) / jnp.maximum((share * total).sum(1), 1)


def extend_and_attend(
    spec: ModelSpec,
    cache: Cache,
    layer: Any,
    qkv: tuple[Heads, Heads, Heads],
    slots: PerRequest,
    lengths: PerRequest,
) -> tuple[Cache, Heads]:
    """One decode step: stores each request's newest token, the last of its `lengths`, and attends.

    A request of length 0 is idle: it stores and reads nothing.
    """

    def on_device(cache: Cache, layer: Any, qkv: Any, slots: Any, lengths: Any) -> Any:
        (q, k, v), slots, lengths = (x[0] for x in qkv), slots[0], lengths[0]
        index, offset = jnp.divmod(lengths - 1, cache.keys.shape[4])
        at = layer, slots, jnp.where(lengths > 0, index, cache.keys.shape[2]), slice(None), offset
        cache = Cache(
            cache.keys.at[at].set(k, mode="drop"), cache.values.at[at].set(v, mode="drop")
        )
        attended = _attend_to_pages(cache, layer, q, slots, lengths)
        return cache, attended.reshape(1, *q.shape).astype(q.dtype)

    inputs = PartitionSpec(), FEATURES, LANES, LANES
    step = _on_each_device(spec, on_device, inputs, (_PLACEMENT, FEATURES))
    return step(cache, jnp.int32(layer), qkv, slots, lengths)
