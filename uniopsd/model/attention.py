"""Attention over lanes of prefix trees, in plain XLA."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from uniopsd.model.primitives import Heads, dot

MASKED = -1e30  # finite, so that a row with nothing to see gives no NaN
TILE = 128  # a lane that is wider than this is a whole number of tiles

_QUERIES_AT_ONCE = 512

Ends = Int[Array, "lane token"]


class Window(NamedTuple):
    """A token sees the last `size` positions of its row, its own included.

    In a tree those are not the last places of the lane, since other branches lie between them.
    """

    size: int
    positions: Int[Array, "lane token"]


def tree_mask(
    ends: Ends, queries: Int[Array, "query"], window: Window | None = None
) -> Bool[Array, "lane query key"]:
    """A token sees itself, and those of its ancestors that lie in the window."""
    visible = (jnp.arange(ends.shape[1]) <= queries[:, None]) & (queries[:, None] < ends[:, None])
    if window is None:
        return visible
    distances = window.positions[:, queries, None] - window.positions[:, None]
    return visible & (distances < window.size)


def plain_attention(
    q: Heads, k: Heads, v: Heads, ends: Ends, window: Window | None = None, first: Array | int = 0
) -> Heads:
    """The definition, which holds every score at once. The queries begin at token `first`."""
    lanes, tokens, _, dim = q.shape
    kv_heads = k.shape[2]
    visible = tree_mask(ends, first + jnp.arange(tokens), window)[:, None, None]
    scores = dot("lqhgd,lkhd->lhgqk", q.reshape(lanes, tokens, kv_heads, -1, dim) * dim**-0.5, k)
    weights = jax.nn.softmax(jnp.where(visible, scores, MASKED)).astype(v.dtype)
    return jnp.einsum("lhgqk,lkhd->lqhgd", weights, v).reshape(q.shape)


def blocked_attention(
    q: Heads, k: Heads, v: Heads, ends: Ends, window: Window | None = None
) -> Heads:
    """The definition for a block of queries at a time.

    The backward pass computes a block's scores again, so memory grows only in step with the lane.
    """
    size = math.gcd(q.shape[1], _QUERIES_AT_ONCE)
    blocks = q.reshape(len(q), -1, size, *q.shape[2:]).swapaxes(0, 1)
    starts = size * jnp.arange(len(blocks))
    # Masks are the same in all layers, so JAX would compute and keep every block's ahead of them.
    blocks, starts = jax.lax.optimization_barrier((blocks, starts))

    def attend(block_and_start: tuple[Heads, Array]) -> Heads:
        block, start = block_and_start
        return plain_attention(block, k, v, ends, window, start)

    attended = jax.lax.map(jax.checkpoint(attend, prevent_cse=False), (blocks, starts))
    return attended.swapaxes(0, 1).reshape(q.shape)
