"""The KV cache: one slot per response in progress, read in pages so that only live ones cost."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Int

from uniopsd.model.attention import MASKED
from uniopsd.model.primitives import Heads, dot
from uniopsd.model.sharding import FEATURES, FSDP, LANES, TENSOR
from uniopsd.model.spec import ModelSpec

_PAGE = 128
_PLACEMENT = PartitionSpec(None, FSDP, None, TENSOR)

PerRequest = Int[Array, "replica request"]


class Cache(NamedTuple):
    """Arrays of [layer, slot, page, KV head, ...]. Each replica numbers its own slots."""

    keys: Any  # [..., dim, token], as their product with a query reads them
    values: Any  # [..., token, dim]

    @property
    def capacity(self) -> int:
        return self.values.shape[2] * self.values.shape[4]


def abstract_cache(spec: ModelSpec, slots: int, tokens: int) -> Cache:
    """The shape and place of a cache with `slots` per replica, each for `tokens`."""
    model, page = spec.architecture, min(_PAGE, tokens)
    shape = model.layers, spec.replicas * slots, -(-tokens // page), model.kv_heads
    sharding = NamedSharding(spec.mesh, _PLACEMENT)
    return Cache._make(
        jax.ShapeDtypeStruct((*shape, *last), jnp.dtype(spec.dtype), sharding=sharding)
        for last in ((model.head_dim, page), (page, model.head_dim))
    )


def grown_cache(spec: ModelSpec, cache: Cache | None, like: Cache, tokens: int) -> Cache:
    """A cache with room for `tokens` a slot, which holds all that `cache` does."""
    most, page = like.values.shape[2], like.values.shape[4]
    pages = spec.tuning.cache_pages(-(-tokens // page), most)
    if cache is None:
        shapes = ((*x.shape[:2], pages, *x.shape[3:]) for x in like)
        return Cache(*(jnp.zeros(x, spec.dtype, device=like.keys.sharding) for x in shapes))
    if (more := pages - cache.values.shape[2]) <= 0:
        return cache
    padded = (jnp.pad(x, [(0, more * (axis == 2)) for axis in range(x.ndim)]) for x in cache)
    return jax.device_put(Cache(*padded), like.keys.sharding)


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
        pages, heads, page, dim = cache.values.shape[2:]

        def store(i: Array, cache: Cache) -> Cache:
            index = sources[0, i].reshape(pages, page)
            keys, values = (x.reshape(-1, heads, dim)[index].swapaxes(1, 2) for x in (k, v))
            rows = keys.mT[None, None], values[None, None]
            start = (layer, slots[0, i], 0, 0, 0, 0)
            return Cache(*map(jax.lax.dynamic_update_slice, cache, rows, (start, start)))

        return jax.lax.fori_loop(0, (slots >= 0).sum(), store, cache)

    inputs = PartitionSpec(), FEATURES, FEATURES, LANES, LANES
    store = _on_each_device(spec, on_device, inputs, _PLACEMENT)
    return store(cache, jnp.int32(layer), k, v, slots, sources)


def _attend_to_pages(cache: Cache, layer: Any, q: Array, slots: Array, lengths: Array) -> Array:
    """Takes the live pages of all requests as one list, a request's worth of entries at a time."""
    requests, (heads, page, dim) = len(q), cache.values.shape[3:]
    q = q.reshape(requests, heads, -1, dim) * dim**-0.5
    pages = -(-lengths // page)
    last = jnp.cumsum(pages)

    def visit(chunk: Array, carry: Any) -> Any:
        peak, total, out = carry
        entry = chunk * requests + jnp.arange(requests)
        owns = (last[:, None] - pages[:, None] <= entry) & (entry < last[:, None])
        request = owns.argmax(0)
        index = jnp.where(entry < last[-1], entry - (last - pages)[request], 0)
        keys, values = (x[layer, slots[request], index] for x in cache)
        visible = (index * page)[:, None] + jnp.arange(page) < lengths[request, None]
        scores = jnp.where(visible[:, None, None], dot("ehgd,ehdt->ehgt", q[request], keys), MASKED)
        peaks = scores.max(-1)
        weights = jnp.exp(scores - peaks[..., None])
        outs = dot("ehgt,ehtd->ehgd", weights.astype(values.dtype), values)
        owned = jnp.where(owns[..., None, None], peaks, 2 * MASKED)
        new_peak = jnp.maximum(peak, owned.max(1))
        share, fade = jnp.exp(owned - new_peak[:, None]), jnp.exp(peak - new_peak)
        total = fade * total + (share * weights.sum(-1)).sum(1)
        out = fade[..., None] * out + jnp.einsum(
            "rehg,ehgd->rhgd", share, outs, precision="highest"
        )
        return new_peak, total, out

    start = jnp.full(q.shape[:3], MASKED), jnp.zeros(q.shape[:3]), jnp.zeros(q.shape)
    _, total, out = jax.lax.fori_loop(0, -(-last[-1] // requests), visit, start)
    return out / jnp.maximum(total, 1)[..., None]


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
        index, offset = jnp.divmod(lengths - 1, cache.values.shape[4])
        at = layer, slots, jnp.where(lengths > 0, index, cache.values.shape[2])
        cache = Cache(
            cache.keys.at[*at, :, :, offset].set(k, mode="drop"),
            cache.values.at[*at, :, offset].set(v, mode="drop"),
        )
        attended = _attend_to_pages(cache, layer, q, slots, lengths)
        return cache, attended.reshape(1, *q.shape).astype(q.dtype)

    inputs = PartitionSpec(), FEATURES, LANES, LANES
    step = _on_each_device(spec, on_device, inputs, (_PLACEMENT, FEATURES))
    return step(cache, jnp.int32(layer), qkv, slots, lengths)
