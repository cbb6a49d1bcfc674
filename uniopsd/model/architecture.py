"""What a model is made of, in words that every family shares, and the weights that follow."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Literal

Shape = tuple[int, ...]

# A rounded rate of decay would compound over a whole row. Both are released in float32.
ALWAYS_FLOAT32 = "layers.delta.log_rate", "layers.delta_norm.scale"

_ATTENTION_MODULES = "q", "k", "v", "o", "q_norm", "k_norm"
_DELTA_CHUNK = 64  # tokens, for the count of arithmetic


@dataclasses.dataclass(frozen=True)
class Rope:
    """Rotary positions. Of n frequencies, the i-th turns a head's features i and i + n."""

    frequencies: tuple[float, ...] = dataclasses.field(repr=False)  # radians per position
    amplitude: float = 1.0  # multiplies the cosines and sines


@dataclasses.dataclass(frozen=True)
class Attention:
    """A kind of layer, which mixes tokens by causal attention."""

    rope: Rope | None = None
    window: int = 0  # A token sees so many positions, its own included; 0 for all.


@dataclasses.dataclass(frozen=True)
class DeltaNet:
    """A kind of layer, which mixes tokens through a recurrent state by the gated delta rule."""

    key_heads: int
    value_heads: int
    key_dim: int
    value_dim: int
    taps: int  # of the causal convolution


Kind = Attention | DeltaNet


def shortest_pattern(kinds: Sequence[Kind]) -> tuple[Kind, ...]:
    """The fewest layers whose repetition gives `kinds`. The last repeat may be cut short."""
    kinds = tuple(kinds)
    period = next(n for n in range(1, len(kinds) + 1) if kinds[n:] == kinds[:-n])
    return kinds[:period]


def has_weight(kind: Kind, name: str) -> bool:
    """Whether a layer of this kind has a share in the stacked weight `layers.*`."""
    module = name.split(".")[1]
    if module in _ATTENTION_MODULES:
        return isinstance(kind, Attention)
    if module.startswith("delta"):
        return isinstance(kind, DeltaNet)
    return True


def stored_type(name: str, dtype: str) -> str:
    """The type of a weight in a copy of the model whose type is `dtype`."""
    return "float32" if name in ALWAYS_FLOAT32 else dtype


@dataclasses.dataclass(frozen=True)
class Architecture:
    """A decoder's sizes and choices. The defaults are Llama's.

    A layer has two residual branches: the first mixes tokens, and the second is an MLP.
    """

    family: str  # its `model_type`
    vocab: int
    width: int
    mlp_width: int
    layers: int
    heads: int
    kv_heads: int
    head_dim: int
    positions: int  # the most tokens in a row
    tied: bool
    norm_epsilon: float
    pattern: tuple[Kind, ...]  # the kinds of layer, which repeat from the first layer on
    biased: tuple[str, ...] = ()  # the projections that have a bias

    # `rms` applies its scale in the compute type, and `rms_float32` before it rounds to that type.
    # `zero_centred` is the latter with a scale of 1 + w. `layer` is layer norm, with a bias.
    norm: Literal["rms", "rms_float32", "zero_centred", "layer"] = "rms"
    norms_inputs: bool = True  # of both branches
    norms_outputs: bool = False  # of both branches, before the residual sum
    query_key_norm: Literal["none", "each_head", "all_heads"] = "none"

    score_scale: float | None = None  # of attention, in place of 1 / sqrt(head_dim)
    gated_attention: bool = False  # A head's query is followed by as many features of its gate.
    gated_mlp: bool = True
    activation: Literal["silu", "gelu_tanh"] = "silu"
    learned_positions: bool = False
    embedding_scale: float = 1.0

    # Layers

    @property
    def kinds(self) -> tuple[Kind, ...]:
        """The kind of each layer."""
        return tuple(self.pattern[layer % len(self.pattern)] for layer in range(self.layers))

    @property
    def attention_layers(self) -> int:
        return sum(isinstance(kind, Attention) for kind in self.kinds)

    @property
    def recurrent_layers(self) -> int:
        return self.layers - self.attention_layers

    @property
    def delta_net(self) -> DeltaNet | None:
        """The sizes that all recurrent layers share."""
        return next((kind for kind in self.kinds if isinstance(kind, DeltaNet)), None)

    @property
    def windows(self) -> tuple[int, ...]:
        """The distinct windows of the attention layers."""
        return tuple(sorted({kind.window for kind in self.kinds if isinstance(kind, Attention)}))

    def layers_with(self, name: str) -> list[int]:
        """The layers over which the weight `layers.*` is stacked."""
        return [layer for layer, kind in enumerate(self.kinds) if has_weight(kind, name)]

    # Weights

    @property
    def projections(self) -> dict[str, tuple[int, int]]:
        """The (input, output) sizes of the matrices in layers of every kind."""
        width = self.width
        sizes = {}
        if self.attention_layers:
            queries = self.heads * self.head_dim
            keys = self.kv_heads * self.head_dim
            sizes["q"] = width, 2 * queries if self.gated_attention else queries
            sizes["k"] = sizes["v"] = width, keys
            sizes["o"] = queries, width
        if delta := self.delta_net:
            values = delta.value_heads * delta.value_dim
            sizes["delta_q"] = sizes["delta_k"] = width, delta.key_heads * delta.key_dim
            sizes["delta_v"] = sizes["delta_z"] = width, values
            sizes["delta_a"] = sizes["delta_b"] = width, delta.value_heads
            sizes["delta_o"] = values, width
        sizes["up"] = width, self.mlp_width
        sizes["down"] = self.mlp_width, width
        if self.gated_mlp:
            sizes["gate"] = sizes["up"]
        return sizes

    def shapes(self) -> dict[str, Shape]:
        """Every weight's shape. A `layers.*` is stacked over the layers that have it.

        The order is fixed, since a new model's random weights follow from it.
        """
        shapes: dict[str, Shape] = {"embed": (self.vocab, self.width)}
        if not self.tied:
            shapes["head"] = shapes["embed"]
        if self.learned_positions:
            shapes["positions"] = (self.positions, self.width)
        shapes |= self._norm_shapes()
        for name, (inputs, outputs) in self.projections.items():
            shapes[f"layers.{name}.kernel"] = (inputs, outputs)
            if name in self.biased:
                shapes[f"layers.{name}.bias"] = (outputs,)
        shapes |= self._delta_shapes()
        return self._stacked(shapes)

    def adapter_shapes(self, rank: int, projections: Sequence[str]) -> dict[str, Shape]:
        """The shapes of a LoRA adapter on these projections."""
        shapes: dict[str, Shape] = {}
        for name in projections:
            inputs, outputs = self.projections[name]
            shapes[f"layers.{name}.lora_a"] = (inputs, rank)
            shapes[f"layers.{name}.lora_b"] = (rank, outputs)
        return self._stacked(shapes)

    def _norm_shapes(self) -> dict[str, Shape]:
        sizes = {"norm": self.width}
        if self.norms_inputs:
            sizes["layers.attention_norm"] = sizes["layers.mlp_norm"] = self.width
        if self.norms_outputs:
            sizes["layers.attention_output_norm"] = sizes["layers.mlp_output_norm"] = self.width
        if self.attention_layers and self.query_key_norm == "each_head":
            sizes["layers.q_norm"] = sizes["layers.k_norm"] = self.head_dim
        if self.attention_layers and self.query_key_norm == "all_heads":
            sizes["layers.q_norm"] = self.heads * self.head_dim
            sizes["layers.k_norm"] = self.kv_heads * self.head_dim
        parts = ("scale", "bias") if self.norm == "layer" else ("scale",)
        return {f"{norm}.{part}": (size,) for part in parts for norm, size in sizes.items()}

    def _delta_shapes(self) -> dict[str, Shape]:
        """Those of a delta-net layer's weights that are no matrices."""
        delta = self.delta_net
        if delta is None:
            return {}
        shapes: dict[str, Shape] = {}
        for name in ("delta_q", "delta_k", "delta_v"):
            _, channels = self.projections[name]
            shapes[f"layers.{name}.taps"] = (delta.taps, channels)
        shapes["layers.delta.log_rate"] = shapes["layers.delta.step_bias"] = (delta.value_heads,)
        shapes["layers.delta_norm.scale"] = (delta.value_dim,)
        return shapes

    def _stacked(self, shapes: dict[str, Shape]) -> dict[str, Shape]:
        return {
            name: (len(self.layers_with(name)), *shape) if name.startswith("layers.") else shape
            for name, shape in shapes.items()
        }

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
        return 2 * self.attention_layers * self.kv_heads * self.head_dim

    @property
    def largest_tensor_axis(self) -> int:
        """A tensor axis must divide this, so that every device holds whole heads."""
        key_heads = self.delta_net.key_heads if self.delta_net else 0
        return math.gcd(self.kv_heads, self.mlp_width, key_heads)

    def forward_flops(self, tokens: int, targets: int) -> int:
        """Of one row, with logits for `targets` of its tokens."""
        mixing = sum(self._mixing_products(kind, tokens) for kind in self.kinds)
        head = self.vocab * self.width
        return 2 * ((self.layer_matrices + mixing) * tokens + head * targets)

    def _mixing_products(self, kind: Kind, tokens: int) -> int:
        """The multiplications with which a layer mixes in one token of a row, on average."""
        if isinstance(kind, DeltaNet):
            with_state = 3 * kind.key_dim * kind.value_dim
            within_chunk = _DELTA_CHUNK * (3 * kind.key_dim + 2 * kind.value_dim)
            return kind.value_heads * (with_state + within_chunk)
        reach = min(tokens, 2 * kind.window) if kind.window else tokens
        return self.heads * self.head_dim * reach
