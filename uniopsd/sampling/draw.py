"""Draws a token from logits. The noise depends on the sequence's key and the position alone."""

import math
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from uniopsd.model.attention import MASKED


def lowest_kept(logits: Any, top_k: int, top_p: float, xp: ModuleType) -> Any:
    """The smallest of the logits that may be drawn. `xp` is NumPy or JAX's."""
    ranked = -xp.sort(-logits)[: top_k or None]
    weights = xp.exp(ranked - ranked[0])
    before = xp.cumsum(weights) - weights
    return xp.where(before < top_p * weights.sum(), ranked, xp.inf).min()


def draw(logits: Float[Array, "vocab"], key: Array, noise: Array) -> tuple[Array, Array]:
    """A token from softmax(logits), or the likeliest if `noise` is 0, and its log-probability.

    Gumbel noise picks a block of the vocabulary and then a token in it. That is exact, takes 2√V
    random numbers instead of V, and unlike a cumulative sum is not swayed by rounding.
    """
    size = 1 << (math.isqrt(len(logits)).bit_length() - 1)
    blocks = jnp.pad(logits, (0, -len(logits) % size), constant_values=MASKED).reshape(-1, size)
    gumbel = noise * jax.random.gumbel(key, (len(blocks) + size,))
    masses = jax.nn.logsumexp(blocks, axis=1)
    block = jnp.argmax(jnp.where(noise > 0, masses, blocks.max(1)) + gumbel[size:])
    token = block * size + jnp.argmax(blocks[block] + gumbel[:size])
    return token, logits[token] - jax.nn.logsumexp(masses)
