"""What a model is made of: its dimensions and its kinds of layer, and the weights that follow."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import jax

from uniopsd.model.dimensions import Dimensions
from uniopsd.model.kinds.attention import Attention
from uniopsd.model.kinds.kind import (
    WHOLE,
    Declared,
    Kind,
    Recurrent,
    Shape,
    Weight,
    by_fan_in,
    filled_with,
    norm,
)
from uniopsd.model.kinds.mlp import Mlp
from uniopsd.model.sharding import FSDP, TENSOR


def shortest_pattern(kinds: Sequence[Kind]) -> tuple[Kind, ...]:
    """The fewest layers whose repetition gives `kinds`. The last repeat may be cut short."""
    kinds = tuple(kinds)
    period = next(n for n in range(1, len(kinds) + 1) if kinds[n:] == kinds[:-n])
    return kinds[:period]


def _embedding(key: jax.Array, shape: Shape) -> jax.Array:
    return 1 / 3 * jax.random.normal(key, shape)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Architecture(Dimensions):
    pattern: tuple[Kind, ...]  # the kinds that mix tokens, which repeat from the first layer on
    mlp: Kind = dataclasses.field(default_factory=Mlp)

    # Layers

    @property
    def kinds(self) -> tuple[Kind, ...]:
        """The kind of each layer's first branch."""
        return tuple(self.pattern[layer % len(self.pattern)] for layer in range(self.layers))

    @property
    def attention_layers(self) -> int:
        return self.layers - self.recurrent_layers

    @property
    def recurrent_layers(self) -> int:
        return sum(isinstance(kind, Recurrent) for kind in self.kinds)

    @property
    def recurrent_kind(self) -> Recurrent | None:
        """The one that all recurrent layers share."""
        return next((kind for kind in self.kinds if isinstance(kind, Recurrent)), None)

    @property
    def windows(self) -> tuple[int, ...]:
        """The distinct windows of the attention layers."""
        return tuple(sorted({kind.window for kind in self.kinds if isinstance(kind, Attention)}))

    # Weights

    @functools.cached_property
    def _declared_by(self) -> dict[Kind, Declared]:
        """In a fixed order, whichever kind the first layer has."""
        mixing = sorted(dict.fromkeys(self.kinds), key=lambda kind: isinstance(kind, Recurrent))
        return {kind: kind.weights(self) for kind in (*mixing, self.mlp)}

    def has_weight(self, kind: Kind, name: str) -> bool:
        """Whether a layer of this kind has a share in the stacked weight `layers.*`."""
        owners = self._owners.get(name.split(".")[1])
        return owners is None or kind in owners

    @functools.cached_property
    def _owners(self) -> dict[str, list[Kind]]:
        """The kinds that declare each module of a first branch. All layers have the others."""
        owners: dict[str, list[Kind]] = {}
        for kind in dict.fromkeys(self.kinds):
            for name in self._declared_by[kind]:
                owners.setdefault(name.split(".")[1], []).append(kind)
        return owners

    def layers_with(self, name: str) -> list[int]:
        """The layers over which the weight `layers.*` is stacked."""
        return [layer for layer, kind in enumerate(self.kinds) if self.has_weight(kind, name)]

    @functools.cached_property
    def weights(self) -> Declared:
        """All of them. The order is fixed, since a new model's random weights follow from it."""
        weights = {"embed": Weight((self.vocab, self.width), (TENSOR, FSDP), _embedding)}
        if not self.tied:
            weights["head"] = weights["embed"]
        if self.learned_positions:
            weights["positions"] = Weight((self.positions, self.width), (None, FSDP), _embedding)
        # A new model learns to copy sooner from large embeddings, if its logits stay small.
        weights |= norm(self, "norm", self.width, scale=1.6 / self.width**0.5)
        for branch in ("attention", "mlp"):
            if self.norms_inputs:
                weights |= norm(self, f"layers.{branch}_norm", self.width)
            if self.norms_outputs:
                weights |= norm(self, f"layers.{branch}_output_norm", self.width)
        for declared in self._declared_by.values():
            weights |= declared
        return self._stacked(weights)

    def adapter(self, rank: int, projections: Sequence[str]) -> Declared:
        """The weights of a LoRA adapter on these projections. A new one changes nothing."""
        weights = {}
        for name in projections:
            inputs, outputs = self.projections[name]
            weights[f"layers.{name}.lora_a"] = Weight((inputs, rank), WHOLE, by_fan_in)
            weights[f"layers.{name}.lora_b"] = Weight((rank, outputs), WHOLE, filled_with(0))
        return self._stacked(weights)

    def _stacked(self, weights: Declared) -> Declared:
        """Each `layers.*` is stacked over the layers that have it."""
        return weights | {
            name: weight._replace(shape=(len(self.layers_with(name)), *weight.shape))
            for name, weight in weights.items()
            if name.startswith("layers.")
        }

    def shapes(self) -> dict[str, Shape]:
        return {name: weight.shape for name, weight in self.weights.items()}

    @property
    def projections(self) -> dict[str, Shape]:
        """The (input, output) sizes of the matrices in layers of every kind."""
        kernels = (name for name in self.weights if name.endswith(".kernel"))
        return {name.split(".")[1]: self.weights[name].shape[1:] for name in kernels}

    def declared(self, name: str) -> Weight:
        """One of the model's weights or of an adapter's. Any other name is an error."""
        if name in self.weights:
            return self.weights[name]
        return self.adapter(0, [name.split(".")[1]])[name]

    def stored_type(self, name: str, dtype: str) -> str:
        """The type of a weight in a copy of the model whose type is `dtype`."""
        return "float32" if self.declared(name).always_float32 else dtype

    # Counts

    @property
    def parameters(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes().values())

    @property
    def layer_matrices(self) -> int:
        """The elements in the matrices of all layers."""
        kernels = (shape for name, shape in self.shapes().items() if name.endswith(".kernel"))
        return sum(map(math.prod, kernels))

    @property
    def cached_per_token(self) -> int:
        """The elements of a token's keys and values, in all layers."""
        return sum(kind.cached_per_token(self) for kind in self.kinds)

    @property
    def divided(self) -> dict[str, int]:
        """What a tensor axis must divide."""
        return {what: n for kind in self._declared_by for what, n in kind.divided(self).items()}

    @property
    def largest_tensor_axis(self) -> int:
        return math.gcd(*self.divided.values())

    def forward_flops(self, tokens: int, targets: int) -> int:
        """Of one row, with logits for `targets` of its tokens."""
        mixing = sum(kind.mixing_products(self, tokens) for kind in self.kinds)
        head = self.vocab * self.width
        return 2 * ((self.layer_matrices + mixing) * tokens + head * targets)
