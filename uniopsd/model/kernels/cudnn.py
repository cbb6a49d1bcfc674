"""cuDNN's fused attention: two ways for packs, and one for decoding.

Without a GPU, JAX's reference computes the same from the same masks, offsets and lengths.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax._src.cudnn import fused_attention_stablehlo as fused  # `jax.nn` has no packed layout.
from jaxtyping import Array, Bool, Float, Int

from uniopsd.model.attention import Window, tree_mask
from uniopsd.model.block_cache import BlockCache, Context, Pool, Queries, Runs, visible_keys
from uniopsd.model.cache_contract import AttentionShape, BlockTable, StepTokens
from uniopsd.model.pack import Pack
from uniopsd.model.paths import Paths, take
from uniopsd.model.primitives import Heads

MOST_ROWS = 32  # in a lane of `row_by_row`. cuDNN takes working memory for each, used or not.


def _on_gpu() -> bool:
    return jax.default_backend() == "gpu"


def _attention(q: Array, k: Array, v: Array, **options: Any) -> Array:
    implementation: Any = "cudnn" if _on_gpu() else "xla"
    return jax.nn.dot_product_attention(q, k, v, implementation=implementation, **options)


def with_tree_mask(
    q: Heads, k: Heads, v: Heads, pack: Pack, window: Window | None, _: str
) -> Heads:
    """The prefix tree is a boolean mask, so all pairs below a lane's diagonal are computed.

    The window is part of the mask, since cuDNN's own counts places in the lane.
    """
    mask = tree_mask(pack.ends, jnp.arange(q.shape[1]), window)[:, None]
    if _on_gpu() and hasattr(fused, "should_export_dbias"):
        return _without_mask_gradient(q, k, v, mask)
    return _attention(q, k, v, mask=mask, is_causal=True)  # Saying so skips half of the blocks.


def _without_mask_gradient(q: Heads, k: Heads, v: Heads, mask: Bool[Array, "..."]) -> Heads:
    """JAX 0.10's public call has cuDNN compute a gradient for the mask, and throws it away."""
    bias = fused.combine_bias_and_mask(None, mask, q.dtype)
    absent: Any = [jnp.zeros(0, q.dtype)] * 6  # lengths, offsets and page tables
    return fused._dot_product_attention(
        *(q, k, v, bias, *absent),
        scale=q.shape[-1] ** -0.5,
        seed=0,
        dropout_rate=0.0,
        variadic_args=(True, False),  # There is a bias, and it needs no gradient.
        mask_type=fused.MaskType.CAUSAL,
        layout=fused.AttentionLayout.BTNH.value,
        sliding_window_length=None,
        cudnn_version=fused.check_cudnn_version(),
        return_residual=False,
    )


def row_by_row(q: Heads, k: Heads, v: Heads, pack: Pack, window: Window | None, _: str) -> Heads:
    """Each row is written out in full, so only the pairs within a row are computed."""
    paths = Paths.of(pack)
    offsets, lengths = jax.vmap(_rows_in)(paths.written_out(pack.positions), paths.is_real)
    # cuDNN leaves the padding's gradient unwritten, and this keeps it from reaching a real token.
    is_real = paths.is_real[..., None, None]
    q, k, v = (jnp.where(is_real, paths.written_out(array), 0) for array in (q, k, v))
    # JAX scales the keys' offsets by the queries' count of heads, so the counts must be equal.
    k, v = (jnp.repeat(array, q.shape[2] // array.shape[2], axis=2) for array in (k, v))
    attended = _within_rows(q, k, v, offsets, lengths, window.size if window else None)
    return take(attended, paths.last_copies(pack))


def _rows_in(positions: Int[Array, "copy"], is_real: Bool[Array, "copy"]) -> tuple[Array, Array]:
    """Where each of a lane's rows starts, and its length. Both are -1 after the last row."""
    (offsets,) = jnp.nonzero(is_real & (positions == 0), size=MOST_ROWS + 1, fill_value=-1)
    ends = jnp.where(offsets[1:] >= 0, offsets[1:], is_real.sum())
    return offsets, jnp.where(offsets[:-1] >= 0, ends - offsets[:-1], -1)


def _within_rows(
    q: Heads, k: Heads, v: Heads, offsets: Array, lengths: Array, window: int | None
) -> Any:
    if _on_gpu():
        return fused.dot_product_attention(
            *(q, k, v),
            q_seqlen=lengths,
            kv_seqlen=lengths,
            q_offsets=offsets,
            kv_offsets=offsets,
            scale=q.shape[-1] ** -0.5,
            mask_type=fused.MaskType.PADDING_CAUSAL,
            sliding_window_length=window,
        )
    positions = jnp.arange(q.shape[1])[:, None] - offsets[:, None, :-1]
    in_row = (positions >= 0) & (positions < lengths[:, None])  # [lane, copy, row]
    same_row = (in_row[:, :, None] & in_row[:, None]).any(-1)
    reach = (window - 1, 0) if window else None
    return _attention(q, k, v, mask=same_row[:, None], is_causal=True, local_window_size=reach)


def _of_each_kv_head(
    queries: Float[Array, "block token head group dim"],
    keys: Pool,
    values: Pool,
    lengths: Int[Array, "block token"],
    window: int,
) -> Float[Array, "block token head group dim"]:
    """Each query attends to the first `lengths` keys of its block, and later ones are not read.

    The heads of a group count as further queries, so their keys are read once.
    """
    blocks, tokens, heads, group, dim = queries.shape
    size = keys.shape[2]
    lengths = jnp.maximum(lengths, 1)  # so that padding too gets a finite answer
    lengths = jnp.repeat(jnp.repeat(lengths, group, axis=1), heads, axis=0)
    mask = None
    if tokens > 1 or window:
        mask = visible_keys(size, lengths[..., None], window)[:, None]
    attended = _attention(
        queries.swapaxes(1, 2).reshape(blocks * heads, tokens * group, 1, dim),
        keys.reshape(blocks * heads, size, 1, dim),
        values.reshape(blocks * heads, size, 1, dim),
        mask=mask,
        key_value_seq_lengths=lengths.max(1),
    )
    return attended.reshape(blocks, heads, tokens, group, dim).swapaxes(1, 2)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SlotCache(BlockCache):
    """A slot has one block for its whole sequence, as cuDNN needs. The pool never changes."""

    block_size = 2**31
    reads_idle_blocks = False

    @staticmethod
    def for_slots(
        queries: Queries,
        keys: Pool,
        values: Pool,
        tokens: StepTokens,
        table: BlockTable,
        shape: AttentionShape,
    ) -> Queries:
        runs = Runs.of(tokens, table, keys.shape, shape.run)
        attended = _of_each_kv_head(queries[runs.tokens], keys, values, runs.lengths, shape.window)
        return attended[table[tokens.slot, 0], tokens.length % shape.run]

    @staticmethod
    def for_chunk(
        queries: Queries, keys: Context, values: Context, lengths: Array, window: int
    ) -> Queries:
        return _of_each_kv_head(queries[None], keys[None], values[None], lengths[None], window)[0]
