"""One decoder for Qwen2, Qwen2.5, Qwen3, Llama and GPT-2.

Weights travel between steps as a flat dict, so that checkpoints do not depend on Flax's
internals; a jitted step wraps them in `Decoder`. The caller supplies attention, which is all that
differs between training, prefill and decoding.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float, Int

from uniopsd.model.architecture import Architecture
from uniopsd.model.primitives import Heads, Hidden, cos_and_sin, project
from uniopsd.model.sharding import FEATURES, LANES, constrain
from uniopsd.model.spec import ModelSpec

# (state, layer, queries, keys, values) -> (state, attended); the state is a KV cache, or None.
Attend = Callable[[Any, Any, Heads, Heads, Heads], tuple[Any, Heads]]


def _param(weights: dict[str, Any], name: str) -> Any:
    return nnx.Param(weights[name]) if name in weights else None


class Linear(nnx.Module):
    def __init__(self, spec: ModelSpec, weights: dict[str, Any], name: str) -> None:
        self.kernel = _param(weights, f"{name}.kernel")
        self.bias = _param(weights, f"{name}.bias")
        self.lora_a = _param(weights, f"{name}.lora_a")
        self.lora_b = _param(weights, f"{name}.lora_b")
        self.lora_scale = spec.lora_scale

    def __call__(self, x: Hidden) -> Hidden:
        y = project(x, self.kernel[...])
        if self.lora_a is not None:
            y += project(project(x, self.lora_a[...]) * self.lora_scale, self.lora_b[...])
        return y if self.bias is None else y + self.bias[...].astype(y.dtype)


class Norm(nnx.Module):
    """RMS norm, or layer norm where there is a bias."""

    def __init__(self, spec: ModelSpec, weights: dict[str, Any], name: str) -> None:
        self.scale = _param(weights, f"{name}.scale")
        self.bias = _param(weights, f"{name}.bias")
        self.epsilon = spec.architecture.norm_epsilon

    def __call__(self, x: Array) -> Array:
        y = x.astype(jnp.float32)
        if self.bias is not None:
            y -= y.mean(-1, keepdims=True)
        y *= jax.lax.rsqrt((y * y).mean(-1, keepdims=True) + self.epsilon)
        y = y.astype(x.dtype) * self.scale[...].astype(x.dtype)
        return y if self.bias is None else y + self.bias[...].astype(x.dtype)


def _rotary_frequencies(architecture: Architecture) -> np.ndarray:
    exponents = np.arange(0, architecture.head_dim, 2) / architecture.head_dim
    frequencies = architecture.rope_theta**-exponents
    if architecture.rope_scaling:
        factor, low, high, context = architecture.rope_scaling
        kept = np.clip((context * frequencies / (2 * math.pi) - low) / (high - low), 0, 1)
        frequencies = frequencies * (kept + (1 - kept) / factor)
    return frequencies.astype(np.float32)


def _rotate(x: Heads, cos: Array, sin: Array) -> Heads:
    halves = x.reshape(*x.shape[:-1], 2, -1)
    rotated = halves * cos + jnp.flip(halves, -2) * sin * np.array([[-1], [1]], np.float32)
    return rotated.reshape(x.shape).astype(x.dtype)


def _activated(up: Hidden, gate: Hidden | None = None) -> Hidden:
    return jax.nn.gelu(up, approximate=True) if gate is None else jax.nn.silu(gate) * up


def _keeping_inputs(compute: Callable[[], Any]) -> Any:
    """The backward pass repeats the cheap steps before a product, which halves the activations."""
    return jax.checkpoint(compute, prevent_cse=False)()


class Block(nnx.Module):
    def __init__(self, spec: ModelSpec, weights: dict[str, Any]) -> None:
        self.spec = spec
        self.attention_norm = Norm(spec, weights, "layers.attention_norm")
        self.q, self.k, self.v, self.o = (Linear(spec, weights, f"layers.{x}") for x in "qkvo")
        self.q_norm, self.k_norm = (Norm(spec, weights, f"layers.{x}_norm") for x in "qk")
        self.mlp_norm = Norm(spec, weights, "layers.mlp_norm")
        self.gate = Linear(spec, weights, "layers.gate")
        self.up = Linear(spec, weights, "layers.up")
        self.down = Linear(spec, weights, "layers.down")

    def __call__(
        self, x: Hidden, rotation: tuple[Array, ...], attend: Attend, state: Any, layer: Any
    ) -> tuple[Hidden, Any]:
        architecture, mesh = self.spec.architecture, self.spec.mesh
        qkv = self._normed_into(self.attention_norm, (self.q, self.k, self.v), x)
        q, k, v = (y.reshape(*x.shape[:2], -1, architecture.head_dim) for y in qkv)
        if architecture.family == "qwen3":
            q, k = self.q_norm(q), self.k_norm(k)
        if rotation:
            q, k = _rotate(q, *rotation), _rotate(k, *rotation)
        state, attended = attend(state, layer, q, k, v)
        x += constrain(self.o(attended.reshape(*x.shape[:2], -1)), mesh, LANES)

        widening = (self.up,) if architecture.family == "gpt2" else (self.up, self.gate)
        wide = self._normed_into(self.mlp_norm, widening, x)
        narrow = _keeping_inputs(lambda: self.down(_activated(*wide)))
        return x + constrain(narrow, mesh, LANES), state

    def _normed_into(self, norm: Norm, linears: tuple[Linear, ...], x: Hidden) -> list[Hidden]:
        def projections() -> list[Hidden]:
            y = norm(x)
            return [constrain(linear(y), self.spec.mesh, FEATURES) for linear in linears]

        return _keeping_inputs(projections)


def unstack(weights: dict[str, Any]) -> dict[str, Any]:
    """Each layer's weights as arrays of their own, which unrolled layers use without a copy."""
    return {name: tuple(x) if name.startswith("layers.") else x for name, x in weights.items()}


class Decoder(nnx.Module):
    def __init__(self, spec: ModelSpec, weights: dict[str, Any]) -> None:
        self.spec = spec
        self.embed = _param(weights, "embed")
        self.untied_head = _param(weights, "head")
        self.positions = _param(weights, "positions")
        self.norm = Norm(spec, weights, "norm")
        stacked = {name: x for name, x in weights.items() if name.startswith("layers.")}
        self.layers: Any
        if spec.unroll:
            each = zip(*unstack(stacked).values(), strict=True)
            self.layers = nnx.List(Block(spec, dict(zip(stacked, x, strict=True))) for x in each)
        else:
            self.layers = Block(spec, stacked)

    @property
    def head(self) -> Float[Array, "vocab feature"]:
        return (self.embed if self.untied_head is None else self.untied_head)[...]

    def __call__(
        self,
        tokens: Int[Array, "lane token"],
        positions: Int[Array, "lane token"],
        attend: Attend,
        state: Any = None,
    ) -> tuple[Hidden, Any]:
        """The final hidden states, and attention's state."""
        spec = self.spec
        rotation: tuple[Array, ...] = ()
        x = self.embed[...][tokens].astype(spec.dtype)
        if self.positions is not None:
            x += self.positions[...][positions].astype(spec.dtype)
        else:
            frequencies = _rotary_frequencies(spec.architecture)
            rotation = cos_and_sin(positions[..., None, None, None] * frequencies)

        def step(carry: tuple[Hidden, Any], indexed: tuple[Any, Block]) -> tuple[Any, None]:
            (x, state), (layer, block) = carry, indexed
            return block(x, rotation, attend, state, layer), None

        if spec.remat:
            step = jax.checkpoint(step, prevent_cse=spec.unroll)
        carry = constrain(x, spec.mesh, LANES), state
        if spec.unroll:
            for indexed in enumerate(self.layers):
                carry, _ = step(carry, indexed)
        else:
            carry, _ = jax.lax.scan(
                step, carry, (jnp.arange(spec.architecture.layers), self.layers)
            )
        return self.norm(carry[0]), carry[1]
