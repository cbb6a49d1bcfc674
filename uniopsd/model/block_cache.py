"""An accelerator's `KVCache`, with paged attention in plain XLA.

Gathering a slot's blocks would copy them. So the queries go to the blocks instead, one product
reads the whole pool in place, and the scheduler keeps the pool no larger than what is live.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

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

Pool = Float[Array, "block head offset dim"]
Queries = Float[Array, "token head group dim"]  # the heads that share a KV head form its group


class BlockCache(NamedTuple):
    """A pool for each layer. Slicing one array of all layers would copy it."""

    keys: tuple[Pool, ...]
    values: tuple[Pool, ...]

    @staticmethod
    def placement() -> PartitionSpec:
        return PartitionSpec(FSDP, TENSOR)

    @classmethod
    def of(
        cls, model: Architecture, blocks: int, size: int, array: Callable[..., Any]
    ) -> "BlockCache":
        layers = (array(blocks, model.kv_heads, size, model.head_dim),) * pooled_layers(model)
        return cls(layers, layers)

    def read(
        self, blocks: Int[Array, "token"], offsets: Int[Array, "token"]
    ) -> tuple[PackedHeads, PackedHeads]:
        places = blocks[:, None], jnp.arange(self.keys[0].shape[1]), offsets[:, None]
        keys = jnp.stack([pool[places] for pool in self.keys])
        values = jnp.stack([pool[places] for pool in self.values])
        return keys, values

    def write(
        self,
        keys: PackedHeads,
        values: PackedHeads,
        blocks: Int[Array, "block"],
        sources: Int[Array, "block offset"],
    ) -> "BlockCache":
        blocks = jnp.where(blocks >= 0, blocks, len(self.keys[0]))

        def filled(pool: Pool, packed: TokenHeads) -> Pool:
            return pool.at[blocks].set(packed[sources].swapaxes(1, 2), mode="drop")

        return BlockCache(
            tuple(map(filled, self.keys, keys)), tuple(map(filled, self.values, values))
        )

    def attend(
        self,
        layer: int,
        qkv: tuple[TokenHeads, TokenHeads, TokenHeads],
        tokens: StepTokens,
        table: BlockTable,
        shape: AttentionShape,
    ) -> tuple["BlockCache", Array]:
        q, k, v = qkv
        block_count, heads, size, dim = self.keys[layer].shape
        index, offset = jnp.divmod(tokens.length - 1, size)
        block = jnp.where(tokens.length > 0, table[tokens.slot, index], block_count)
        places = block[:, None], jnp.arange(heads), offset[:, None]
        keys = self.keys[layer].at[places].set(k, mode="drop")
        values = self.values[layer].at[places].set(v, mode="drop")

        queries = (q * dim**-0.5).reshape(len(q), heads, -1, dim)
        attended = _attend_in_place(queries, keys, values, tokens, table, shape)
        if shape.chunk:
            of_chunk = _attend_from_chunk(queries, keys, values, tokens, table, shape)
            attended = jnp.where(tokens.in_chunk[:, None, None, None], of_chunk, attended)
        cache = BlockCache(_replaced(self.keys, layer, keys), _replaced(self.values, layer, values))
        return cache, attended


def _replaced(pools: tuple[Pool, ...], layer: int, pool: Pool) -> tuple[Pool, ...]:
    return (*pools[:layer], pool, *pools[layer + 1 :])


def _visible(count: int, lengths: Array, window: int) -> Array:
    """Which of `count` keys a query sees, if it is the last of `lengths` tokens from the first."""
    offsets = jnp.arange(count)
    visible = offsets < lengths
    return visible & (offsets >= lengths - window) if window else visible


def _attend_in_place(
    queries: Queries,
    keys: Pool,
    values: Pool,
    tokens: StepTokens,
    table: BlockTable,
    shape: AttentionShape,
) -> Queries:
    """Each block answers its own slot's queries, and then a slot's answers are merged."""
    block_count, _, size, _ = keys.shape
    slot_count, longest = table.shape
    run = shape.run

    # Which slot owns each block, and where in that slot's sequence the block starts.
    listed = jnp.where(table >= 0, table, block_count)
    per_block = jnp.zeros(block_count, jnp.int32)
    owner = per_block.at[listed].set(jnp.arange(slot_count)[:, None], mode="drop")
    start = per_block.at[listed].set(size * jnp.arange(longest), mode="drop")

    # A slot's tokens are consecutive, so the remainder gives each of them a place of its own.
    decoding = (tokens.length > 0) & ~tokens.in_chunk
    place = jnp.where(decoding, tokens.slot, slot_count), tokens.length % run
    per_place = jnp.zeros((slot_count, run), jnp.int32)
    token_at = per_place.at[place].set(jnp.arange(len(queries)), mode="drop")

    asking = token_at[owner]  # [block, run]
    visible = _visible(size, (tokens.length[asking] - start[:, None])[..., None], shape.window)
    scores = dot("brhgd,bhtd->bhrgt", queries[asking], keys)
    scores = jnp.where(visible[:, None, :, None], scores, MASKED)
    peaks = scores.max(-1)
    weights = jnp.exp(scores - peaks[..., None])
    answers = dot("bhrgt,bhtd->bhrgd", weights.astype(values.dtype), values)

    # From here on, arrays are [slot, index, head, run, group].
    own_peaks = jnp.where(table[..., None, None, None] >= 0, peaks[table], MASKED)
    shares = jnp.exp(own_peaks - own_peaks.max(1, keepdims=True))
    total = (shares * weights.sum(-1)[table]).sum(1)
    merged = (shares[..., None] * answers.astype(values.dtype)[table]).sum(1) / total[..., None]
    return merged.swapaxes(1, 2).at[place].get(mode="clip")


def _attend_from_chunk(
    queries: Queries,
    keys: Pool,
    values: Pool,
    tokens: StepTokens,
    table: BlockTable,
    shape: AttentionShape,
) -> Queries:
    """The chunk has many queries and one slot, so here the slot's few blocks are gathered."""
    _, heads, size, dim = keys.shape
    slot = jnp.where(tokens.in_chunk, tokens.slot, 0).max()
    blocks = table[slot, : -(-shape.context // size)]
    own_keys = keys[blocks].swapaxes(0, 1).reshape(heads, -1, dim)
    own_values = values[blocks].swapaxes(0, 1).reshape(heads, -1, dim)

    visible = _visible(own_keys.shape[1], tokens.length[-shape.chunk :, None, None], shape.window)
    scores = jnp.where(visible, dot("chgd,htd->hcgt", queries[-shape.chunk :], own_keys), MASKED)
    attended = dot("hcgt,htd->chgd", jax.nn.softmax(scores).astype(values.dtype), own_values)
    return jnp.pad(attended, [(len(queries) - shape.chunk, 0), (0, 0), (0, 0), (0, 0)])
