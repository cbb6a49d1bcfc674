"""The mathematics of a delta-net layer: a short causal convolution, and the gated delta rule.

Each value head has a memory S of [key, value], which starts a row at zero. For each token,

    S <- exp(g) S;    u = beta (v - S^T k);    S <- S + k u^T;    o = S^T q.

Within a chunk of tokens, the updates u solve one triangular system, so only chunks go in turn.
The functions take one lane, which holds whole rows end to end or goes on with one.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

CHUNK = 64

_NORM_EPSILON = 1e-6

Memory = Float[Array, "head key value"]
TokenHeads = Float[Array, "token head dim"]
PerHead = Float[Array, "token head"]


def convolve(
    inputs: TokenHeads,
    earlier: Float[Array, "tap-1 head dim"],
    taps: Float[Array, "tap head dim"],
    positions: Int[Array, "token"],
) -> TokenHeads:
    """SiLU of the depthwise convolution, in float32. `earlier` are the inputs before the lane's.

    Nothing is read from before a row's position 0.
    """
    history = jnp.concatenate([earlier, inputs])
    total = jnp.zeros(inputs.shape, jnp.float32)
    for index, tap in enumerate(taps.astype(jnp.float32)):
        in_row = positions >= len(earlier) - index
        shifted = history[index : index + len(inputs)]
        total += tap * jnp.where(in_row[:, None, None], shifted, 0)
    return jax.nn.silu(total)


def _unit(vectors: TokenHeads) -> TokenHeads:
    return vectors * jax.lax.rsqrt((vectors * vectors).sum(-1, keepdims=True) + _NORM_EPSILON)


def _normed(q: TokenHeads, k: TokenHeads, heads: int) -> tuple[TokenHeads, TokenHeads]:
    """The queries and keys of each value head. A key head serves consecutive value heads."""
    group = heads // k.shape[1]
    q = jnp.repeat(_unit(q) * q.shape[-1] ** -0.5, group, axis=1)
    return q, jnp.repeat(_unit(k), group, axis=1)


def delta_step(
    qkv: Sequence[TokenHeads],
    g: PerHead,
    beta: PerHead,
    starts_row: Bool[Array, "token"],
    memory: Memory,
) -> tuple[TokenHeads, Memory]:
    """`delta_rule` for a single token, which updates the memory in place."""
    q, k, v = qkv
    (q,), (k,) = _normed(q, k, heads=len(memory))
    kept = jnp.where(starts_row[0], 0, jnp.exp(g[0]))[:, None, None]
    # One product reads the old memory for both. A later read would make XLA copy it first.
    recalled = kept * jnp.matmul(jnp.stack([k, q], axis=1), memory, precision="highest")
    update = beta[0, :, None] * (v[0] - recalled[:, 0])
    output = recalled[:, 1] + (q * k).sum(-1, keepdims=True) * update
    return output[None], kept * memory + k[:, :, None] * update[:, None, :]


def _doubled_inverse(lower: Float[Array, "... row column"]) -> Array:
    """(I + lower)^-1 of strictly lower triangles, by inverting ever larger diagonal blocks.

    If X inverts the blocks of one size, and C joins them in pairs, X - X C X inverts the pairs.
    """
    size = lower.shape[-1]
    index = jnp.arange(size)
    inverse = jnp.eye(size, dtype=lower.dtype)
    for level in range((size - 1).bit_length()):
        block = index >> level
        joins = (block[:, None] ^ block) == 1
        corners = jnp.where(joins, lower, 0)
        inverse = inverse - (inverse @ corners @ inverse if level else corners)
    return jnp.broadcast_to(inverse, lower.shape)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _inverse(lower: Float[Array, "... row column"], precision: str) -> Array:
    with jax.default_matmul_precision(precision):
        return _doubled_inverse(lower)


@_inverse.defjvp
def _inverse_slope(precision: str, primals: tuple[Array], tangents: tuple[Array]) -> tuple:
    """Two products, where differentiating the doubling would keep every level."""
    inverse = _inverse(*primals, precision)
    with jax.default_matmul_precision(precision):
        return inverse, -inverse @ tangents[0] @ inverse


class Trace(NamedTuple):
    """What the rule went through in each chunk, which tells the memory after any token."""

    start: Float[Array, "... head key value"]  # the memory before the chunk
    keys: Float[Array, "... head token key"]
    updates: Float[Array, "... head token value"]
    kept: Float[Array, "... head token"]  # the share of `start` that is left at each token
    decay: Float[Array, "... head token earlier"]  # and that of each earlier update in its row


def _in_chunks(array: Array) -> Array:
    """[chunk, token, ...]. The padding has g = beta = 0, and so changes no memory."""
    size = min(CHUNK, len(array))
    padding = [(0, -len(array) % size)] + [(0, 0)] * (array.ndim - 1)
    return jnp.pad(array, padding).reshape(-1, size, *array.shape[1:])


def _fading(
    g: Float[Array, "chunk head token"], starts_row: Bool[Array, "chunk token"]
) -> tuple[Array, Array]:
    """A trace's `kept` and `decay`. Both are 0 across the start of a row."""
    row = jnp.cumsum(starts_row, axis=1)[:, None]  # Row 0 goes on from the chunk before.
    follows = jnp.tri(g.shape[-1], dtype=bool) & (row[..., None] == row[..., None, :])
    totals = jnp.where(follows, g[..., None, :], 0).sum(-1)
    # Masked before the exponential, which would overflow above the diagonal.
    spans = jnp.where(follows, totals[..., None] - totals[..., None, :], -jnp.inf)
    return jnp.where(row == 0, jnp.exp(totals), 0), jnp.exp(spans)


def delta_rule(
    qkv: Sequence[TokenHeads],
    g: PerHead,
    beta: PerHead,
    starts_row: Bool[Array, "token"],
    memory: Memory,
    precision: str = "highest",
) -> tuple[TokenHeads, Memory, Trace]:
    """Reads convolved queries, keys and values, starting from `memory`.

    Returns the outputs, the memory after the last token, and the trace.
    """
    q, k, v = qkv
    tokens, heads, dim = v.shape
    q, k = _normed(q, k, heads)
    q, k, v, g, beta = (_in_chunks(array).swapaxes(1, 2) for array in (q, k, v, g, beta))
    kept, decay = _fading(g, _in_chunks(starts_row))

    def advance(start: Memory, chunk: Sequence[Array]) -> tuple[Memory, Any]:
        from_values, from_memory, faded_keys, last_kept = chunk
        updates = from_values - from_memory @ start
        return last_kept[:, None, None] * start + faded_keys.mT @ updates, (start, updates)

    with jax.default_matmul_precision(precision):
        # (I + overlaps) u = beta (v - kept S^T k), where S is the memory before the chunk.
        overlaps = jnp.tril(beta[..., None] * decay * (k @ k.mT), -1)
        solver = _inverse(overlaps, precision) * beta[..., None, :]
        chunks = solver @ v, solver @ (kept[..., None] * k), decay[..., -1, :, None] * k
        final, by_chunk = jax.lax.scan(advance, memory, (*chunks, kept[..., -1]))
        starts, updates = by_chunk
        outputs = kept[..., None] * (q @ starts) + (decay * (q @ k.mT)) @ updates
    outputs = outputs.swapaxes(1, 2).reshape(-1, heads, dim)[:tokens]
    return outputs, final, Trace(starts, k, updates, kept, decay)


def memory_after(traces: Trace, lane: Array, token: Array) -> Memory:
    """The memory once that token is read, from the stacked traces of several lanes."""
    chunk, offset = jnp.divmod(token, traces.kept.shape[-1])
    start, keys, updates, kept, decay = (array[lane, chunk] for array in traces)
    faded_keys = decay[:, offset, :, None] * keys
    added = jnp.matmul(faded_keys.mT, updates, precision="highest")
    return kept[:, offset, None, None] * start + added
