"""Causal attention, with rotary positions and a sliding window where a family has them."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float, Int

from uniopsd.model.dimensions import Dimensions
from uniopsd.model.kinds.kind import NARROWING, WIDENING, Declared, Kind, Mixer, Spec, matrix, norm
from uniopsd.model.kinds.parts import Linear, Norm, heads_joined, in_heads, normed_into
from uniopsd.model.primitives import Heads, Hidden, cos_and_sin
from uniopsd.records import Weights

Rotation = tuple[Float[Array, "lane token 1 1 frequency"], ...]  # the cosines and the sines


@dataclasses.dataclass(frozen=True)
class Rope:
    """Rotary positions. Of n frequencies, the i-th turns a head's features i and i + n."""

    frequencies: tuple[float, ...] = dataclasses.field(repr=False)  # radians per position
    amplitude: float = 1.0  # multiplies the cosines and sines


@dataclasses.dataclass(frozen=True)
class Attention(Kind):
    rope: Rope | None = None
    window: int = 0  # A token sees so many positions, its own included; 0 for all.

    def weights(self, model: Dimensions) -> Declared:
        queries, keys = model.heads * model.head_dim, model.kv_heads * model.head_dim
        with_gate = 2 * queries if model.gated_attention else queries
        weights = matrix(model, "q", model.width, with_gate, WIDENING)
        weights |= matrix(model, "k", model.width, keys, WIDENING)
        weights |= matrix(model, "v", model.width, keys, WIDENING)
        weights |= matrix(model, "o", queries, model.width, NARROWING)
        if model.query_key_norm != "none":
            each_head = model.query_key_norm == "each_head"
            weights |= norm(model, "layers.q_norm", model.head_dim if each_head else queries)
            weights |= norm(model, "layers.k_norm", model.head_dim if each_head else keys)
        return weights

    def divided(self, model: Dimensions) -> dict[str, int]:
        return {"KV heads": model.kv_heads}

    def mixing_products(self, model: Dimensions, tokens: int) -> int:
        reach = min(tokens, 2 * self.window) if self.window else tokens
        return model.heads * model.head_dim * reach

    def cached_per_token(self, model: Dimensions) -> int:
        return 2 * model.kv_heads * model.head_dim

    def prepare(self, positions: Int[Array, "lane token"]) -> Rotation:
        """What the tokens at these positions are turned by."""
        if self.rope is None:
            return ()
        frequencies = np.array(self.rope.frequencies, np.float32)
        cos, sin = cos_and_sin(positions[..., None, None, None] * frequencies)
        if self.rope.amplitude != 1:
            return cos * self.rope.amplitude, sin * self.rope.amplitude
        return cos, sin

    def branch(self, spec: Spec, weights: Weights, prepared: Rotation) -> "AttentionBranch":
        return AttentionBranch(spec, weights, self, prepared)


def _rotated(heads: Heads, cos: Array, sin: Array) -> Heads:
    """Turns as many of each head's first features as there are angles for."""
    turning = 2 * cos.shape[-1]
    if turning < heads.shape[-1]:
        turned = _rotated(heads[..., :turning], cos, sin)
        return jnp.concatenate([turned, heads[..., turning:]], axis=-1)
    halves = heads.reshape(*heads.shape[:-1], 2, -1)
    rotated = halves * cos + jnp.flip(halves, -2) * sin * np.array([[-1], [1]], np.float32)
    return rotated.reshape(heads.shape).astype(heads.dtype)


class AttentionBranch(nnx.Module):
    """All of an attention layer's first branch but attention itself, which the mixer does."""

    def __init__(self, spec: Spec, weights: Weights, kind: Attention, rotation: Rotation) -> None:
        self.spec = spec
        self.window = kind.window
        self.rotation = nnx.data(rotation)
        self.norm = Norm(spec, weights, "layers.attention_norm")
        self.q, self.k, self.v, self.o = (Linear(spec, weights, f"layers.{x}") for x in "qkvo")
        self.q_norm, self.k_norm = (Norm(spec, weights, f"layers.{x}_norm") for x in "qk")

    def __call__(self, hidden: Hidden, mixer: Mixer, state: Any, layer: Any) -> tuple[Hidden, Any]:
        architecture = self.spec.architecture
        dim = architecture.head_dim
        q, k, v = normed_into(self.spec, self.norm, (self.q, self.k, self.v), hidden)
        if architecture.query_key_norm == "all_heads":
            q, k = self.q_norm(q), self.k_norm(k)
        if architecture.gated_attention:
            q, gate = jnp.split(in_heads(q, 2 * dim), 2, axis=-1)
        else:
            q = in_heads(q, dim)
        k, v = in_heads(k, dim), in_heads(v, dim)
        if architecture.query_key_norm == "each_head":
            q, k = self.q_norm(q), self.k_norm(k)
        if self.rotation:
            q, k = _rotated(q, *self.rotation), _rotated(k, *self.rotation)
        if architecture.score_scale not in (None, dim**-0.5):
            # Every mixer divides by sqrt(dim).
            q = (q.astype(jnp.float32) * (architecture.score_scale * dim**0.5)).astype(q.dtype)

        state, attended = mixer.attend(state, layer, q, k, v, self.window)
        if architecture.gated_attention:
            attended *= jax.nn.sigmoid(gate)
        return self.o(heads_joined(attended)), state
