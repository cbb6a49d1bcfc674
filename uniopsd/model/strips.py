"""Matrices stored as strips of columns, which one CPU core reads at the speed of its memory.

XLA rearranges an ordinary matrix for every product, and in a decode step that costs as much again.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

COLUMNS = 64
_FEW_TOKENS = 64  # More repay the rearranging.

Strips = Float[Array, "strip feature column"]


def as_strips(matrix: Float[Array, "feature out"]) -> Strips:
    return matrix.reshape(len(matrix), -1, COLUMNS).swapaxes(0, 1)


def columns_of(strips: Strips, index: Array) -> Float[Array, "... feature"]:
    return strips[index // COLUMNS, :, index % COLUMNS]


def times_strips(x: Float[Array, "lane token feature"], strips: Strips) -> Array:
    rows = x.reshape(-1, x.shape[-1])
    if len(rows) > _FEW_TOKENS:
        return x @ strips.swapaxes(0, 1).reshape(x.shape[-1], -1)
    products = jnp.broadcast_to(rows, (len(strips), *rows.shape)) @ strips
    return products.swapaxes(0, 1).reshape(*x.shape[:-1], -1)
