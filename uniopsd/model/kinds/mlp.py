"""The MLP, with a gate or without."""

import dataclasses
from collections.abc import Callable

import jax
from flax import nnx
from jaxtyping import Array

from uniopsd.model.dimensions import Dimensions
from uniopsd.model.kinds.kind import NARROWING, WIDENING, Declared, Kind, Spec, matrix
from uniopsd.model.kinds.parts import Linear, Norm, keeping_inputs, normed_into
from uniopsd.model.primitives import Hidden
from uniopsd.records import Weights

_ACTIVATIONS: dict[str, Callable[[Array], Array]] = {
    "silu": jax.nn.silu,
    "gelu_tanh": jax.nn.gelu,
}


@dataclasses.dataclass(frozen=True)
class Mlp(Kind):
    def weights(self, model: Dimensions) -> Declared:
        weights = matrix(model, "up", model.width, model.mlp_width, WIDENING)
        weights |= matrix(model, "down", model.mlp_width, model.width, NARROWING)
        if model.gated_mlp:
            weights |= matrix(model, "gate", model.width, model.mlp_width, WIDENING)
        return weights

    def divided(self, model: Dimensions) -> dict[str, int]:
        return {"features in its MLP": model.mlp_width}

    def branch(self, spec: Spec, weights: Weights, prepared: None) -> "MlpBranch":
        return MlpBranch(spec, weights)


class MlpBranch(nnx.Module):
    def __init__(self, spec: Spec, weights: Weights) -> None:
        self.spec = spec
        self.norm = Norm(spec, weights, "layers.mlp_norm")
        self.gate = Linear(spec, weights, "layers.gate")
        self.up = Linear(spec, weights, "layers.up")
        self.down = Linear(spec, weights, "layers.down")

    def __call__(self, hidden: Hidden) -> Hidden:
        activation = _ACTIVATIONS[self.spec.architecture.activation]
        if not self.spec.architecture.gated_mlp:
            (up,) = normed_into(self.spec, self.norm, (self.up,), hidden)
            return keeping_inputs(lambda: self.down(activation(up)))
        up, gate = normed_into(self.spec, self.norm, (self.up, self.gate), hidden)
        return keeping_inputs(lambda: self.down(activation(gate) * up))
