"""Flash attention for a CPU, which loops over just the tiles that a query can see."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from uniopsd.model.attention import MASKED, TILE, Ends, Window
from uniopsd.model.primitives import Heads, dot


def _tiles(x: Heads, kv_heads: int) -> Array:
    """[tile, KV head, token × head of its group, dim], with the lanes' tiles end to end."""
    x = x.reshape(-1, TILE, kv_heads, x.shape[2] // kv_heads, x.shape[3]).swapaxes(1, 2)
    return x.reshape(len(x), kv_heads, -1, x.shape[-1])


def _untiled(x: Array, like: Heads) -> Heads:
    return x.reshape(*x.shape[:2], TILE, -1).swapaxes(1, 2).reshape(like.shape).astype(like.dtype)


def _over_visible_tiles(
    tile: Array, q: Array, k: Array, ends: Ends, window: Window | None, visit: Any, carry: Any
) -> Any:
    """Folds `visit(carry, key tile, scores)` over the key tiles that a query tile can see."""
    ends = (ends + jnp.arange(len(ends))[:, None] * ends.shape[1]).reshape(-1, TILE)
    seen = (jnp.arange(len(ends)) <= tile) & (ends.max(-1) > tile * TILE)
    if window is not None:
        positions = window.positions.reshape(-1, TILE)
        oldest = jnp.repeat(positions[tile] - window.size + 1, q.shape[1] // TILE)[:, None]
        seen &= positions.max(-1) >= oldest.min()
    order = jnp.argsort(~seen, stable=True)
    query = (tile * TILE + jnp.arange(q.shape[1]) // (q.shape[1] // TILE))[:, None]

    def body(i: Array, carry: Any) -> Any:
        other = order[i]
        visible = (other * TILE + jnp.arange(TILE) <= query) & (query < ends[other])
        if window is not None:
            visible &= positions[other] >= oldest
        return visit(carry, other, jnp.where(visible, dot("hqd,hkd->hqk", q, k[other]), MASKED))

    return jax.lax.fori_loop(0, seen.sum(), body, carry)


def _tiled_forward(
    q: Heads, k: Heads, v: Heads, ends: Ends, window: Window | None
) -> tuple[Heads, Any]:
    qs, ks, vs = (_tiles(x, k.shape[2]) for x in (q * q.shape[-1] ** -0.5, k, v))

    def visit(carry: Any, other: Array, scores: Array) -> Any:
        peak, total, out = carry
        new_peak = jnp.maximum(peak, scores.max(-1, keepdims=True))
        weights, fade = jnp.exp(scores - new_peak), jnp.exp(peak - new_peak)
        out = fade * out + dot("hqk,hkd->hqd", weights.astype(v.dtype), vs[other])
        return new_peak, fade * total + weights.sum(-1, keepdims=True), out

    def attend(tile: Array) -> tuple[Array, Array]:
        column = jnp.zeros((*qs.shape[1:3], 1))
        start = column + MASKED, column, jnp.zeros(qs.shape[1:])
        peak, total, out = _over_visible_tiles(tile, qs[tile], ks, ends, window, visit, start)
        return out / total, peak + jnp.log(total)

    outs, log_totals = jax.lax.map(attend, jnp.arange(len(qs)))
    return _untiled(outs, q), (q, k, v, ends, window, outs, log_totals)


def _tiled_backward(saved: Any, grad: Heads) -> tuple[Heads, Heads, Heads, None, None]:
    q, k, v, ends, window, outs, log_totals = saved
    scale = q.shape[-1] ** -0.5
    qs, ks, vs, grads = (_tiles(x, k.shape[2]) for x in (q * scale, k, v, grad))

    def attend(carry: Any, inputs: Any) -> tuple[Any, Array]:
        tile, query, grad, log_total, expected = inputs
        # Transposed here once, so that no product in the loop sums over its first operand's rows.
        query_t, grad_t = query.mT, grad.mT

        def visit(carry: Any, other: Array, scores: Array) -> Any:
            dq, dk, dv = carry
            weights = jnp.exp(scores - log_total)
            slopes = (weights * (dot("hqd,hkd->hqk", grad, vs[other]) - expected)).astype(q.dtype)
            return (
                dq + dot("hqk,hkd->hqd", slopes, ks[other]),
                dk.at[other].add(dot("hdq,hqk->hdk", query_t, slopes)),
                dv.at[other].add(dot("hdq,hqk->hdk", grad_t, weights.astype(q.dtype))),
            )

        dq, *sums = _over_visible_tiles(
            tile, query, ks, ends, window, visit, (jnp.zeros(query.shape), *carry)
        )
        return tuple(sums), dq * scale

    inputs = jnp.arange(len(qs)), qs, grads, log_totals, (outs * grads).sum(-1, keepdims=True)
    (dk, dv), dq = jax.lax.scan(attend, (jnp.zeros(ks.mT.shape),) * 2, inputs)
    return _untiled(dq, q), _untiled(dk.mT, k), _untiled(dv.mT, v), None, None


@jax.custom_vjp
def tiled_attention(
    q: Heads, k: Heads, v: Heads, ends: Ends, window: Window | None = None
) -> Heads:
    """Flash attention in plain XLA, which skips the tiles that the mask hides."""
    return _tiled_forward(q, k, v, ends, window)[0]


tiled_attention.defvjp(_tiled_forward, _tiled_backward)
