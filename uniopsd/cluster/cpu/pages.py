"""A CPU's KV cache, read in pages so that only live ones cost. It stands in for `DenseCache`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec
from jaxtyping import Array

from uniopsd.model.architecture import Architecture
from uniopsd.model.attention import MASKED
from uniopsd.model.primitives import dot
from uniopsd.model.sharding import FSDP, TENSOR

_PAGE = 128


class PagedCache(NamedTuple):
    """Arrays of [layer, slot, page, KV head, ...]."""

    keys: Any  # [..., dim, token], as their product with a query reads them
    values: Any  # [..., token, dim]

    @staticmethod
    def placement() -> PartitionSpec:
        return PartitionSpec(None, FSDP, None, TENSOR)

    @staticmethod
    def room(needed: int, most: int) -> int:
        return min(max(1 << (needed - 1).bit_length(), _PAGE), most)

    @classmethod
    def of(cls, model: Architecture, slots: int, tokens: int, array: Callable[..., Any]) -> Any:
        page = min(_PAGE, tokens)
        shape = model.layers, slots, -(-tokens // page), model.kv_heads
        return cls(array(*shape, model.head_dim, page), array(*shape, page, model.head_dim))

    @property
    def capacity(self) -> int:
        return self.values.shape[2] * self.values.shape[4]

    def read(self, slots: Array, positions: Array) -> tuple[Array, Array]:
        index, offset = jnp.divmod(positions, self.values.shape[4])
        found = self.keys[:, slots, index, :, :, offset], self.values[:, slots, index, :, offset]
        return found[0].swapaxes(0, 1), found[1].swapaxes(0, 1)

    def write(self, k: Array, v: Array, slots: Array, sources: Array) -> "PagedCache":
        def store(i: Array, cache: PagedCache) -> PagedCache:
            index = sources[i].reshape(-1, self.values.shape[4])
            keys, values = (x[:, None, index].swapaxes(3, 4) for x in (k, v))
            start = (0, slots[i], 0, 0, 0, 0)
            rows = keys.mT, values
            return PagedCache(*map(jax.lax.dynamic_update_slice, cache, rows, (start, start)))

        return jax.lax.fori_loop(0, (slots >= 0).sum(), store, self)

    def attend(
        self, layer: Any, qkv: Any, slots: Array, lengths: Array, run: int
    ) -> tuple["PagedCache", Array]:
        (q, k, v), (index, offset) = qkv, jnp.divmod(lengths - 1, self.values.shape[4])
        at = layer, slots, jnp.where(lengths > 0, index, self.values.shape[2])
        cache = PagedCache(
            self.keys.at[*at, :, :, offset].set(k, mode="drop"),
            self.values.at[*at, :, offset].set(v, mode="drop"),
        )
        return cache, _attend_to_pages(cache, layer, q, slots, lengths)


def _attend_to_pages(
    cache: PagedCache, layer: Any, q: Array, slots: Array, lengths: Array
) -> Array:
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
