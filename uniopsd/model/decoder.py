"""The one decoder, which builds whatever an `Architecture` describes.

Weights travel between steps as a flat dict, so that checkpoints do not depend on Flax's
internals; a jitted step wraps them in `Decoder`. The caller supplies the `Mixer`, which is all
that differs between training, prefill and decoding.
"""

from typing import Any

import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float, Int

from uniopsd.model.depth import Carry, Depth
from uniopsd.model.kinds.kind import Kind, Mixer, MixingBranch
from uniopsd.model.kinds.parts import Norm, param
from uniopsd.model.primitives import Hidden
from uniopsd.model.sharding import LANES, constrain
from uniopsd.model.spec import ModelSpec
from uniopsd.records import Weights


class Layer(nnx.Module):
    """Two residual branches: one mixes tokens, and the other is an MLP."""

    def __init__(self, spec: ModelSpec, weights: Weights, kind: Kind, prepared: Any) -> None:
        self.mesh = spec.mesh
        self.mixing: MixingBranch = kind.branch(spec, weights, prepared)
        self.mixing_output_norm = Norm(spec, weights, "layers.attention_output_norm")
        self.mlp = spec.architecture.mlp.branch(spec, weights, None)
        self.mlp_output_norm = Norm(spec, weights, "layers.mlp_output_norm")

    def __call__(self, hidden: Hidden, mixer: Mixer, state: Any, number: Any) -> Carry:
        """`number` counts among the attention layers, or else among the recurrent ones."""
        mixed, state = self.mixing(hidden, mixer, state, number)
        hidden += self.mixing_output_norm(constrain(mixed, self.mesh, LANES))
        hidden += self.mlp_output_norm(constrain(self.mlp(hidden), self.mesh, LANES))
        return hidden, state


class Decoder(nnx.Module):
    def __init__(self, spec: ModelSpec, weights: Weights) -> None:
        self.spec = spec
        self.embed = param(weights, "embed")
        self.untied_head = param(weights, "head")
        self.positions = param(weights, "positions")
        self.norm = Norm(spec, weights, "norm")
        stacks = {name: weights[name] for name in weights if name.startswith("layers.")}
        self.stacks = nnx.data(unstack(stacks) if spec.unroll else stacks)

    @property
    def head(self) -> Float[Array, "vocab feature"]:
        return (self.embed if self.untied_head is None else self.untied_head)[...]

    def __call__(
        self,
        tokens: Int[Array, "lane token"],
        positions: Int[Array, "lane token"],
        mixer: Mixer,
        state: Any = None,
    ) -> Carry:
        """The final hidden states, and the mixer's state."""
        spec, architecture = self.spec, self.spec.architecture
        hidden = self.embed[...][tokens].astype(spec.dtype)
        if architecture.embedding_scale != 1:
            hidden *= jnp.asarray(architecture.embedding_scale, spec.dtype)
        if architecture.learned_positions:
            hidden += self.positions[...][positions].astype(spec.dtype)

        prepared = {kind: kind.prepare(positions) for kind in dict.fromkeys(architecture.kinds)}

        def layer(carry: Carry, kind: Kind, number: Any, weights: Weights) -> Carry:
            hidden, state = carry
            return Layer(spec, weights, kind, prepared[kind])(hidden, mixer, state, number)

        depth = Depth(spec, layer, self.stacks)
        carry = constrain(hidden, spec.mesh, LANES), state
        if spec.unroll:
            hidden, state = depth.unrolled(carry)
        elif state is None:
            hidden, state = depth.scanned(carry)
        else:  # Only the sampler's mixers have a state, and it takes no gradient.
            hidden, state = depth.scanned_in_place(carry)
        return self.norm(hidden), state


def unstack(weights: Weights) -> Weights:
    """Each layer's weights as arrays of their own, which unrolled layers use without a copy."""
    return {
        name: tuple(weight) if name.startswith("layers.") else weight
        for name, weight in weights.items()
    }
