"""Attention over lanes of prefix trees, in plain XLA."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from uniopsd.model.primitives import Heads, dot

MASKED = -1e30  # finite, so that a row with nothing to see gives no NaN
TILE = 128  # a lane that is wider than this is a whole number of tiles

_QUERIES_AT_ONCE = 512

Ends = Int[Array, "lane token"]


def tree_mask(ends: Ends, queries: Int[Array, "query"]) -> Bool[Array, "lane query key"]:
    """A token sees its ancestors and itself."""
    return (jnp.arange(ends.shape[1]) <= queries[:, None]) & (queries[:, None] < ends[:, None])


def plain_attention(q: Heads, k: Heads, v: Heads, ends: Ends, first: Array | int = 0) -> Heads:
    """The definition, which holds every score at once. The queries begin at token `first`."""
    (lanes, tokens, _, dim), kv_heads = q.shape, k.shape[2]
    visible = tree_mask(ends, first + jnp.arange(tokens))[:, None, None]
    scores = dot("lqhgd,lkhd->lhgqk", q.reshape(lanes, tokens, kv_heads, -1, dim) * dim**-0.5, k)
    weights = jax.nn.softmax(jnp.where(visible, scores, MASKED)).astype(v.dtype)
    return jnp.einsum("lhgqk,lkhd->lqhgd", weights, v).reshape(q.shape)


def blocked_attention(q: Heads, k: Heads, v: Heads, ends: Ends) -> Heads:
    """The definition for a block of queries at a time, so that few scores exist at once."""
    size = math.gcd(q.shape[1], _QUERIES_AT_ONCE)
    blocks = q.reshape(len(q), -1, size, *q.shape[2:]).swapaxes(0, 1)
    attend = jax.checkpoint(lambda x: plain_attention(x[0], k, v, ends, x[1]), prevent_cse=False)
    attended = jax.lax.map(attend, (blocks, size * jnp.arange(len(blocks))))
    return attended.swapaxes(0, 1).reshape(q.shape)
