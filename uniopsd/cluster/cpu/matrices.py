"""The sampler's matrices, stored so that a CPU multiplies a few tokens by them quickly.

XLA rearranges the second operand of every product. In a decode step that costs as much as the
product itself, unless the weights come first and the few tokens second.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

_FEW_TOKENS = 64  # More repay the rearranging.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Transposed:
    """To the decoder, this is a float32 matrix [input, output]."""

    rows: Float[Array, "*layer output input"]

    def __getitem__(self, _: Any) -> "Transposed":
        return self

    def astype(self, _: Any) -> "Transposed":
        return self

    def __rmatmul__(self, hidden: Float[Array, "lane token input"]) -> Array:
        tokens = hidden.reshape(-1, hidden.shape[-1])
        if len(tokens) > _FEW_TOKENS:
            return jnp.einsum("...i,oi->...o", hidden, self.rows)
        # Without the barriers, XLA folds the transposes away and swaps the operands back.
        columns = jax.lax.optimization_barrier(tokens.T)
        products = jax.lax.optimization_barrier(self.rows @ columns)
        return products.T.reshape(*hidden.shape[:-1], -1)


def transposed(weights: dict[str, Any]) -> dict[str, Any]:
    """The weights with each float32 matrix of a layer as a `Transposed`."""

    def stored(kernel: Array) -> Array | Transposed:
        return Transposed(kernel.mT) if kernel.dtype == jnp.float32 else kernel

    return {
        name: jax.tree.map(stored, weight) if name.endswith(".kernel") else weight
        for name, weight in weights.items()
    }
