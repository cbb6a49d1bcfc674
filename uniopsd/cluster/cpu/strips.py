"""Matrices stored as strips of columns, which one CPU core reads at the speed of its memory.

XLA rearranges an ordinary matrix for every product, and in a decode step that costs as much again.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

_COLUMNS = 64
_FEW_TOKENS = 64  # More repay the rearranging.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Strips:
    """To the decoder, this is a float32 matrix."""

    strips: Float[Array, "strip feature column"]

    def __getitem__(self, _: Any) -> "Strips":
        return self

    def astype(self, _: Any) -> "Strips":
        return self

    def __rmatmul__(self, x: Float[Array, "lane token feature"]) -> Array:
        rows, strips = x.reshape(-1, x.shape[-1]), self.strips
        if len(rows) > _FEW_TOKENS:
            return x @ strips.swapaxes(0, 1).reshape(x.shape[-1], -1)
        products = jnp.broadcast_to(rows, (len(strips), *rows.shape)) @ strips
        return products.swapaxes(0, 1).reshape(*x.shape[:-1], -1)


def in_strips(weights: dict[str, Any]) -> dict[str, Any]:
    """The matrices of unrolled layers in strips, where their widths and their type allow it."""

    def cut(x: Array) -> Array | Strips:
        fits = x.shape[-1] % _COLUMNS == 0 and x.dtype == jnp.float32
        return Strips(x.reshape(len(x), -1, _COLUMNS).swapaxes(0, 1)) if fits else x

    return {
        name: tuple(map(cut, x)) if name.endswith(".kernel") and isinstance(x, tuple) else x
        for name, x in weights.items()
    }
