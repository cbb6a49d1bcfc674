"""An accelerator's `KVCache`, with paged attention in plain XLA.

Gathering a slot's blocks would copy them. So the queries go to the blocks instead, one product
reads the whole pool in place, and the scheduler keeps the pool no larger than what is live.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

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
from uniopsd.model.primitives import dot, placed
from uniopsd.model.sharding import FSDP, TENSOR

Pool = Float[Array, "block head offset dim"]
Queries = Float[Array, "token head group dim"]  # the heads that share a KV head form its group
Context = Float[Array, "head position dim"]  # one sequence's keys, or its values


class Runs(NamedTuple):
    """For each block, the tokens that its slot decodes in a step, as arrays of [block, run]."""

    tokens: Array  # their indices. A token has the place of its length's remainder.
    lengths: Array  # of their sequence, from the block's start. 0 or less sees none of the block.

    @classmethod
    def of(
        cls, tokens: StepTokens, table: BlockTable, pool_shape: tuple[int, ...], run: int
    ) -> "Runs":
        block_count, _, size, _ = pool_shape
        slot_count, longest = table.shape

        # Which slot owns each block, and where in that slot's sequence the block starts.
        listed = jnp.where(table >= 0, table, block_count)
        per_block = jnp.zeros(block_count, jnp.int32)
        owner = placed(per_block, listed, jnp.arange(slot_count)[:, None])
        start = placed(per_block, listed, size * jnp.arange(longest))

        # A slot's tokens are consecutive, so the remainder gives each of them a place of its own.
        decoding = (tokens.length > 0) & ~tokens.in_chunk
        place = jnp.where(decoding, tokens.slot, slot_count), tokens.length % run
        per_place = jnp.zeros((slot_count, run), jnp.int32)
        indices = placed(per_place, place, jnp.arange(len(decoding)))
        lengths = placed(per_place, place, tokens.length)
        return cls(indices[owner], lengths[owner] - start[:, None])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class BlockCache:
    """A pool for each layer. Slicing one array of all layers would copy it."""

    keys: tuple[Pool, ...]
    values: tuple[Pool, ...]

    block_size = 256
    reads_idle_blocks = True

    @staticmethod
    def placement() -> PartitionSpec:
        return PartitionSpec(FSDP, TENSOR)

    @classmethod
    def of(cls, model: Architecture, blocks: int, size: int, array: Callable[..., Any]) -> Self:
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
    ) -> Self:
        blocks = jnp.where(blocks >= 0, blocks, len(self.keys[0]))

        def filled(pool: Pool, packed: TokenHeads) -> Pool:
            return placed(pool, blocks, packed[sources].swapaxes(1, 2))

        return type(self)(
            tuple(map(filled, self.keys, keys)), tuple(map(filled, self.values, values))
        )

    def attend(
        self,
        layer: int,
        qkv: tuple[TokenHeads, TokenHeads, TokenHeads],
        tokens: StepTokens,
        table: BlockTable,
        shape: AttentionShape,
    ) -> tuple[Self, Array]:
        q, k, v = qkv
        block_count, heads, size, dim = self.keys[layer].shape
        index, offset = jnp.divmod(tokens.length - 1, size)
        block = jnp.where(tokens.length > 0, table[tokens.slot, index], block_count)
        places = block[:, None], jnp.arange(heads), offset[:, None]
        keys = placed(self.keys[layer], places, k)
        values = placed(self.values[layer], places, v)

        queries = q.reshape(len(q), heads, -1, dim)
        attended = self.for_slots(queries, keys, values, tokens, table, shape)
        if shape.chunk:
            # The chunk has many queries and one slot, so here the slot's few blocks are gathered.
            blocks = table[jnp.where(tokens.in_chunk, tokens.slot, 0).max()]
            own_keys, own_values = (_first(shape.context, pool, blocks) for pool in (keys, values))
            last = slice(-shape.chunk, None)
            of_chunk = self.for_chunk(
                queries[last], own_keys, own_values, tokens.length[last], shape.window
            )
            of_chunk = jnp.pad(of_chunk, [(len(q) - shape.chunk, 0), (0, 0), (0, 0), (0, 0)])
            attended = jnp.where(tokens.in_chunk[:, None, None, None], of_chunk, attended)
        cache = type(self)(_replaced(self.keys, layer, keys), _replaced(self.values, layer, values))
        return cache, attended

    @staticmethod
    def for_slots(
        queries: Queries,
        keys: Pool,
        values: Pool,
        tokens: StepTokens,
        table: BlockTable,
        shape: AttentionShape,
    ) -> Queries:
        """Each block answers its own slot's queries, and then a slot's answers are merged."""
        _, _, size, dim = keys.shape
        runs = Runs.of(tokens, table, keys.shape, shape.run)
        visible = visible_keys(size, runs.lengths[..., None], shape.window)
        scores = dot("brhgd,bhtd->bhrgt", (queries * dim**-0.5)[runs.tokens], keys)
        scores = jnp.where(visible[:, None, :, None], scores, MASKED)
        peaks = scores.max(-1)
        weights = jnp.exp(scores - peaks[..., None])
        answers = dot("bhrgt,bhtd->bhrgd", weights.astype(values.dtype), values)

        # From here on, arrays are [slot, index, head, run, group].
        own_peaks = jnp.where(table[..., None, None, None] >= 0, peaks[table], MASKED)
        shares = jnp.exp(own_peaks - own_peaks.max(1, keepdims=True))
        total = (shares * weights.sum(-1)[table]).sum(1)
        merged = (shares[..., None] * answers.astype(values.dtype)[table]).sum(1) / total[..., None]
        return merged.swapaxes(1, 2)[tokens.slot, tokens.length % shape.run]

    @staticmethod
    def for_chunk(
        queries: Queries, keys: Context, values: Context, lengths: Array, window: int
    ) -> Queries:
        """Each query attends to the first `lengths` keys of one sequence."""
        _, count, dim = keys.shape
        visible = visible_keys(count, lengths[:, None, None], window)
        scores = jnp.where(visible, dot("chgd,htd->hcgt", queries * dim**-0.5, keys), MASKED)
        return dot("hcgt,htd->chgd", jax.nn.softmax(scores).astype(values.dtype), values)


def _replaced(pools: tuple[Pool, ...], layer: int, pool: Pool) -> tuple[Pool, ...]:
    return (*pools[:layer], pool, *pools[layer + 1 :])


def _first(count: int, pool: Pool, blocks: Int[Array, "index"]) -> Context:
    """The first `count` tokens of the sequence that lies in these blocks, or a few more."""
    _, heads, size, dim = pool.shape
    count += -count % 8  # cuDNN needs a mask's rows aligned.
    return pool[blocks[: -(-count // size)], :, :count].swapaxes(0, 1).reshape(heads, -1, dim)


def visible_keys(count: int, lengths: Array, window: int) -> Array:
    """Which of `count` keys a query sees, if it is the last of `lengths` tokens from the first."""
    offsets = jnp.arange(count)
    visible = offsets < lengths
    return visible & (offsets >= lengths - window) if window else visible
