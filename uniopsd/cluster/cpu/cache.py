"""A CPU's `KVCache`. A loop visits the live blocks, so idle ones cost no time."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec
from jaxtyping import Array, Float, Int

from uniopsd.model.architecture import Architecture
from uniopsd.model.attention import MASKED
from uniopsd.model.cache_contract import (
    AttentionShape,
    BlockTable,
    PackedHeads,
    StepTokens,
    TokenHeads,
    pooled_layers,
)
from uniopsd.model.primitives import dot
from uniopsd.model.sharding import FSDP, TENSOR


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CpuCache:
    """One pool for all layers, so that a loop over layers can carry it."""

    keys: Float[Array, "layer block head dim offset"]  # as their product with a query reads them
    values: Float[Array, "layer block head offset dim"]

    block_size = 128
    reads_idle_blocks = False

    @staticmethod
    def placement() -> PartitionSpec:
        return PartitionSpec(None, FSDP, TENSOR)

    @classmethod
    def of(
        cls, model: Architecture, blocks: int, size: int, array: Callable[..., Any]
    ) -> "CpuCache":
        leading = pooled_layers(model), blocks, model.kv_heads
        return cls(array(*leading, model.head_dim, size), array(*leading, size, model.head_dim))

    def read(
        self, blocks: Int[Array, "token"], offsets: Int[Array, "token"]
    ) -> tuple[PackedHeads, PackedHeads]:
        keys = self.keys[:, blocks, :, :, offsets]
        values = self.values[:, blocks, :, offsets]
        return keys.swapaxes(0, 1), values.swapaxes(0, 1)

    def write(
        self,
        keys: PackedHeads,
        values: PackedHeads,
        blocks: Int[Array, "block"],
        sources: Int[Array, "block offset"],
    ) -> "CpuCache":
        def store(index: Array, cache: CpuCache) -> CpuCache:
            block_keys = keys[:, None, sources[index]].swapaxes(2, 3).mT
            block_values = values[:, None, sources[index]].swapaxes(2, 3)
            start = 0, blocks[index], 0, 0, 0
            return CpuCache(
                jax.lax.dynamic_update_slice(cache.keys, block_keys, start),
                jax.lax.dynamic_update_slice(cache.values, block_values, start),
            )

        return jax.lax.fori_loop(0, (blocks >= 0).sum(), store, self)

    def attend(
        self,
        layer: Any,
        qkv: tuple[TokenHeads, TokenHeads, TokenHeads],
        tokens: StepTokens,
        table: BlockTable,
        shape: AttentionShape,
    ) -> tuple["CpuCache", Array]:
        q, k, v = qkv
        _, block_count, _, size, _ = self.values.shape
        index, offset = jnp.divmod(tokens.length - 1, size)
        block = jnp.where(tokens.length > 0, table[tokens.slot, index], block_count)
        cache = CpuCache(
            self.keys.at[layer, block, :, :, offset].set(k, mode="drop"),
            self.values.at[layer, block, :, offset].set(v, mode="drop"),
        )
        return cache, _attend_to_live_blocks(cache, layer, q, tokens, table, shape.window)


def _attend_to_live_blocks(
    cache: CpuCache, layer: Any, q: TokenHeads, tokens: StepTokens, table: BlockTable, window: int
) -> Array:
    """An online softmax over all (token, block) pairs, a step's worth of them at a time."""
    count = len(q)
    heads, size, dim = cache.values.shape[2:]
    queries = q.reshape(count, heads, -1, dim) * dim**-0.5
    block_counts = -(-tokens.length // size)
    if window:
        oldest = jnp.maximum(tokens.length - window, 0)  # the first position that a token sees
        block_counts -= oldest // size
    ends = jnp.cumsum(block_counts)
    starts = ends - block_counts

    def visit(round_number: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        peak, total, attended = carry
        pair = round_number * count + jnp.arange(count)
        owns = (starts[:, None] <= pair) & (pair < ends[:, None])  # [token, pair]
        token = owns.argmax(0)
        index = jnp.where(pair < ends[-1], pair - starts[token], 0)
        if window:
            index += oldest[token] // size
        block = table[tokens.slot[token], index]

        positions = (index * size)[:, None] + jnp.arange(size)
        visible = positions < tokens.length[token, None]
        if window:
            visible &= positions >= oldest[token, None]
        scores = dot("phgd,phdt->phgt", queries[token], cache.keys[layer, block])
        scores = jnp.where(visible[:, None, None], scores, MASKED)
        peaks = scores.max(-1)
        weights = jnp.exp(scores - peaks[..., None])
        values = cache.values[layer, block]
        answers = dot("phgt,phtd->phgd", weights.astype(values.dtype), values)

        own_peaks = jnp.where(owns[..., None, None], peaks, 2 * MASKED)
        new_peak = jnp.maximum(peak, own_peaks.max(1))
        shares = jnp.exp(own_peaks - new_peak[:, None])
        fade = jnp.exp(peak - new_peak)
        total = fade * total + (shares * weights.sum(-1)).sum(1)
        added = jnp.einsum("nphg,phgd->nhgd", shares, answers, precision="highest")
        return new_peak, total, fade[..., None] * attended + added

    per_head = jnp.zeros(queries.shape[:3])
    start = per_head + MASKED, per_head, jnp.zeros(queries.shape)
    _, total, attended = jax.lax.fori_loop(0, -(-ends[-1] // count), visit, start)
    return attended / jnp.maximum(total, 1)[..., None]
