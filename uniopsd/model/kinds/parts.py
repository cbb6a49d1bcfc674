"""The parts that the kinds of layer share. Each takes its weights by name from a flat dict."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array

from uniopsd.model.kinds.kind import Spec
from uniopsd.model.primitives import Heads, Hidden, kept_apart, project
from uniopsd.model.sharding import FEATURES, constrain
from uniopsd.records import Weights


def param(weights: Weights, name: str) -> Any:
    """The weight, or None if the model lacks it."""
    return nnx.Param(weights[name]) if name in weights else None


def keeping_inputs(compute: Callable[[], Any]) -> Any:
    """Computes it so that the backward pass repeats its cheap steps, which halves activations."""
    return jax.checkpoint(compute, prevent_cse=False)()


def in_heads(features: Array, dim: int) -> Array:
    return features.reshape(*features.shape[:-1], -1, dim)


def heads_joined(heads: Heads) -> Hidden:
    return heads.reshape(*heads.shape[:-2], -1)


class Linear(nnx.Module):
    """A projection, with its bias and its LoRA adapter if it has them."""

    def __init__(self, spec: Spec, weights: Weights, name: str) -> None:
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


def unit_rms(features: Array, epsilon: float) -> Array:
    return features * jax.lax.rsqrt((features * features).mean(-1, keepdims=True) + epsilon)


class Norm(nnx.Module):
    """The architecture's kind of norm. Where the model has no such weight, it does nothing."""

    def __init__(self, spec: Spec, weights: Weights, name: str) -> None:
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
        normed = unit_rms(exact, self.epsilon)
        scale = self.scale[...].astype(dtype)  # as the sampler's copy has it
        if self.kind == "zero_centred":
            return (normed * (1 + scale.astype(jnp.float32))).astype(dtype)
        if self.kind == "rms_float32":
            return (normed * scale.astype(jnp.float32)).astype(dtype)
        scaled = normed.astype(dtype) * scale
        return scaled if self.bias is None else scaled + self.bias[...].astype(dtype)


def normed_into(spec: Spec, norm: Norm, linears: Sequence[Linear], hidden: Hidden) -> list[Hidden]:
    """Each of the projections of the normed states."""

    def projections() -> list[Hidden]:
        normed = norm(hidden)
        return [constrain(linear(normed), spec.mesh, FEATURES) for linear in linears]

    return keeping_inputs(projections)
