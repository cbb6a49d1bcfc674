"""The parts that a layer is made of. Each takes its weights by name from a flat dict."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float, Int

from uniopsd.model.architecture import Attention, DeltaNet, Rope
from uniopsd.model.delta_net import DeltaInputs
from uniopsd.model.mixer import Mixer
from uniopsd.model.primitives import Heads, Hidden, cos_and_sin, kept_apart, project
from uniopsd.model.sharding import FEATURES, constrain
from uniopsd.model.spec import ModelSpec
from uniopsd.records import Weights

Rotation = tuple[Float[Array, "lane token 1 1 frequency"], ...]  # the cosines and the sines

_ACTIVATIONS: dict[str, Callable[[Array], Array]] = {
    "silu": jax.nn.silu,
    "gelu_tanh": jax.nn.gelu,
}


def param(weights: Weights, name: str) -> Any:
    """The weight, or None if the model lacks it."""
    return nnx.Param(weights[name]) if name in weights else None


def _keeping_inputs(compute: Callable[[], Any]) -> Any:
    """Computes it so that the backward pass repeats its cheap steps, which halves activations."""
    return jax.checkpoint(compute, prevent_cse=False)()


def _in_heads(features: Array, dim: int) -> Array:
    return features.reshape(*features.shape[:-1], -1, dim)


def _heads_joined(heads: Heads) -> Hidden:
    return heads.reshape(*heads.shape[:-2], -1)


class Linear(nnx.Module):
    """A projection, with its bias and its LoRA adapter if it has them."""

    def __init__(self, spec: ModelSpec, weights: Weights, name: str) -> None:
        self.kernel = param(weights, f"{name}.kernel")
        self.bias = param(weights, f"{name}.bias")
        self.lora_a = param(weights, f"{name}.lora_a")
        self.lora_b = param(weights, f"{name}.lora_b")
        self.lora_scale = spec.lora_scale

    def __call__(self, inputs: Hidden) -> Hidden:
        outputs = project(inputs, self.kernel[...])
        if self.lora_a is not None:
            narrow = project(kept_apart(inputs), self.lora_a[...]) * self.lora_scale
            outputs += project(narrow, self.lora_b[...])
        if self.bias is not None:
            outputs += self.bias[...].astype(outputs.dtype)
        return outputs


def _unit_rms(features: Array, epsilon: float) -> Array:
    return features * jax.lax.rsqrt((features * features).mean(-1, keepdims=True) + epsilon)


class Norm(nnx.Module):
    """The architecture's kind of norm. Where the model has no such weight, it does nothing."""

    def __init__(self, spec: ModelSpec, weights: Weights, name: str) -> None:
        self.scale = param(weights, f"{name}.scale")
        self.bias = param(weights, f"{name}.bias")
        self.kind = spec.architecture.norm
        self.epsilon = spec.architecture.norm_epsilon

    def __call__(self, features: Array) -> Array:
        if self.scale is None:
            return features
        dtype = features.dtype
        exact = features.astype(jnp.float32)
        if self.kind == "layer":
            exact -= exact.mean(-1, keepdims=True)
        normed = _unit_rms(exact, self.epsilon)
        scale = self.scale[...].astype(dtype)  # as the sampler's copy has it
        if self.kind == "zero_centred":
            return (normed * (1 + scale.astype(jnp.float32))).astype(dtype)
        if self.kind == "rms_float32":
            return (normed * scale.astype(jnp.float32)).astype(dtype)
        scaled = normed.astype(dtype) * scale
        return scaled if self.bias is None else scaled + self.bias[...].astype(dtype)


def _normed_into(
    spec: ModelSpec, norm: Norm, linears: Sequence[Linear], hidden: Hidden
) -> list[Hidden]:
    """Each of the projections of the normed states."""

    def projections() -> list[Hidden]:
        normed = norm(hidden)
        return [constrain(linear(normed), spec.mesh, FEATURES) for linear in linears]

    return _keeping_inputs(projections)


def rotation_at(rope: Rope, positions: Int[Array, "lane token"]) -> Rotation:
    """What `rope` turns the tokens at these positions by."""
    frequencies = np.array(rope.frequencies, np.float32)
    cos, sin = cos_and_sin(positions[..., None, None, None] * frequencies)
    if rope.amplitude != 1:
        return cos * rope.amplitude, sin * rope.amplitude
    return cos, sin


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

    def __init__(
        self, spec: ModelSpec, weights: Weights, kind: Attention, rotation: Rotation
    ) -> None:
        self.spec = spec
        self.window = kind.window
        self.rotation = nnx.data(rotation)
        self.norm = Norm(spec, weights, "layers.attention_norm")
        self.q, self.k, self.v, self.o = (Linear(spec, weights, f"layers.{x}") for x in "qkvo")
        self.q_norm, self.k_norm = (Norm(spec, weights, f"layers.{x}_norm") for x in "qk")

    def __call__(self, hidden: Hidden, mixer: Mixer, state: Any, layer: Any) -> tuple[Hidden, Any]:
        architecture = self.spec.architecture
        dim = architecture.head_dim
        q, k, v = _normed_into(self.spec, self.norm, (self.q, self.k, self.v), hidden)
        if architecture.query_key_norm == "all_heads":
            q, k = self.q_norm(q), self.k_norm(k)
        if architecture.gated_attention:
            q, gate = jnp.split(_in_heads(q, 2 * dim), 2, axis=-1)
        else:
            q = _in_heads(q, dim)
        k, v = _in_heads(k, dim), _in_heads(v, dim)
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
        return self.o(_heads_joined(attended)), state


class DeltaBranch(nnx.Module):
    """A delta-net layer's first branch. The mixer does its convolution and its recurrence.

    The letters are those of Gated DeltaNet (arXiv 2412.06464): `a` sets how much of the state
    decays, `b` how strongly a token writes to it, and `z` gates what is read from it.
    """

    def __init__(self, spec: ModelSpec, weights: Weights, kind: DeltaNet) -> None:
        self.spec = spec
        self.kind = kind
        self.norm = Norm(spec, weights, "layers.attention_norm")
        self.inputs = nnx.List(Linear(spec, weights, f"layers.delta_{x}") for x in "qkvzab")
        self.taps = nnx.List(param(weights, f"layers.delta_{x}.taps") for x in "qkv")
        self.log_rate = param(weights, "layers.delta.log_rate")
        self.step_bias = param(weights, "layers.delta.step_bias")
        self.output_scale = param(weights, "layers.delta_norm.scale")
        self.o = Linear(spec, weights, "layers.delta_o")

    def __call__(self, hidden: Hidden, mixer: Mixer, state: Any, layer: Any) -> tuple[Hidden, Any]:
        dtype = hidden.dtype
        key_dim, value_dim = self.kind.key_dim, self.kind.value_dim
        *wide, to_a, to_b = self.inputs
        q, k, v, z = _normed_into(self.spec, self.norm, wide, hidden)
        a, b = _normed_into(self.spec, self.norm, (to_a, to_b), kept_apart(hidden))
        q_taps, k_taps, v_taps = (taps[...].astype(dtype) for taps in self.taps)
        step_bias = self.step_bias[...].astype(dtype)  # as the sampler's copy has it
        step = jax.nn.softplus(a.astype(jnp.float32) + step_bias)
        inputs = DeltaInputs(
            q=_in_heads(q, key_dim),
            k=_in_heads(k, key_dim),
            v=_in_heads(v, value_dim),
            g=-jnp.exp(self.log_rate[...]) * step,
            beta=jax.nn.sigmoid(b.astype(jnp.float32)),
            taps=(
                _in_heads(q_taps, key_dim),
                _in_heads(k_taps, key_dim),
                _in_heads(v_taps, value_dim),
            ),
        )
        state, mixed = mixer.recur(state, layer, inputs)
        return _keeping_inputs(lambda: self.o(self._gated(mixed, z))), state

    def _gated(self, mixed: Heads, z: Hidden) -> Hidden:
        """Norms each head, by a plain scale that the heads share, and applies the gate."""
        normed = _unit_rms(mixed.astype(jnp.float32), self.spec.architecture.norm_epsilon)
        scaled = _heads_joined(normed * self.output_scale[...])
        return (scaled * jax.nn.silu(z.astype(jnp.float32))).astype(z.dtype)


class MlpBranch(nnx.Module):
    def __init__(self, spec: ModelSpec, weights: Weights) -> None:
        self.spec = spec
        self.norm = Norm(spec, weights, "layers.mlp_norm")
        self.gate = Linear(spec, weights, "layers.gate")
        self.up = Linear(spec, weights, "layers.up")
        self.down = Linear(spec, weights, "layers.down")

    def __call__(self, hidden: Hidden) -> Hidden:
        activation = _ACTIVATIONS[self.spec.architecture.activation]
        if not self.spec.architecture.gated_mlp:
            (up,) = _normed_into(self.spec, self.norm, (self.up,), hidden)
            return _keeping_inputs(lambda: self.down(activation(up)))
        up, gate = _normed_into(self.spec, self.norm, (self.up, self.gate), hidden)
        return _keeping_inputs(lambda: self.down(activation(gate) * up))
