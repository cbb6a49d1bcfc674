"""What a Hugging Face `config.json` says about a model, and the weights that follow from it."""

import dataclasses
import math
from typing import Any

from uniopsd.errors import UserError
from uniopsd.files import Record

FAMILIES = ("qwen2", "qwen3", "llama", "gpt2")

# The only values that the decoder implements. An absent key has the first.
_SUPPORTED: dict[str, tuple[Any, ...]] = {
    "hidden_act": ("silu",),
    "activation_function": ("gelu_new", "gelu_pytorch_tanh"),
    "use_sliding_window": (False,),
    "quantization_config": (None,),
    "partial_rotary_factor": (1.0,),
    "scale_attn_weights": (True,),
    "scale_attn_by_inverse_layer_idx": (False,),
    "add_cross_attention": (False,),
}
_LLAMA3_ROPE = ("factor", "low_freq_factor", "high_freq_factor", "original_max_position_embeddings")


@dataclasses.dataclass(frozen=True)
class Architecture:
    family: str
    vocab: int
    width: int
    mlp_width: int
    layers: int
    heads: int
    kv_heads: int
    head_dim: int
    positions: int
    tied: bool
    norm_epsilon: float
    biased: tuple[str, ...]  # the projections that have a bias
    rope_theta: float = 0.0
    rope_scaling: tuple[float, ...] = ()  # Llama 3's, in the order of _LLAMA3_ROPE

    @property
    def projections(self) -> dict[str, tuple[int, int]]:
        """The (input, output) sizes of a layer's matrices."""
        query, key = self.heads * self.head_dim, self.kv_heads * self.head_dim
        sizes = {"q": (self.width, query), "k": (self.width, key), "v": (self.width, key)}
        sizes |= {"o": (query, self.width), "up": (self.width, self.mlp_width)}
        sizes |= {"down": (self.mlp_width, self.width)}
        return sizes if self.family == "gpt2" else sizes | {"gate": sizes["up"]}

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Every weight's shape. Those named `layers.*` are stacked, with the layer first."""
        shapes: dict[str, tuple[int, ...]] = {"embed": (self.vocab, self.width)}
        if not self.tied:
            shapes["head"] = shapes["embed"]
        if self.family == "gpt2":
            shapes["positions"] = (self.positions, self.width)
        for part in ("scale", "bias") if self.family == "gpt2" else ("scale",):
            shapes[f"norm.{part}"] = (self.width,)
            shapes[f"layers.attention_norm.{part}"] = (self.layers, self.width)
            shapes[f"layers.mlp_norm.{part}"] = (self.layers, self.width)
        if self.family == "qwen3":
            shapes |= {f"layers.{x}_norm.scale": (self.layers, self.head_dim) for x in "qk"}
        for name, (inputs, outputs) in self.projections.items():
            shapes[f"layers.{name}.kernel"] = (self.layers, inputs, outputs)
            if name in self.biased:
                shapes[f"layers.{name}.bias"] = (self.layers, outputs)
        return shapes

    def adapter_shapes(self, rank: int) -> dict[str, tuple[int, ...]]:
        """The shapes of a LoRA adapter on every projection; none at rank 0."""
        shapes: dict[str, tuple[int, ...]] = {}
        for name, (inputs, outputs) in self.projections.items() if rank else ():
            shapes[f"layers.{name}.lora_a"] = (self.layers, inputs, rank)
            shapes[f"layers.{name}.lora_b"] = (self.layers, rank, outputs)
        return shapes

    def forward_flops(self, tokens: int, targets: int) -> int:
        """Of one row, with logits for `targets` of its tokens."""
        matrices = sum(map(math.prod, self.projections.values()))
        attention = self.heads * self.head_dim * tokens
        head = self.vocab * self.width
        return 2 * (self.layers * (matrices + attention) * tokens + head * targets)

    @property
    def parameters(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes().values())


def _refuse(config: Record, feature: str, value: Any) -> UserError:
    return UserError(
        f"{config.where}: {feature} = {value!r} is not supported. "
        f"Choose a plain model of one of these types: {', '.join(FAMILIES)}."
    )


def _size(config: Record, key: str, default: int | None = None) -> int:
    if default is not None and config.data.get(key) is None:
        return default
    if (size := config.get(key, int, "a whole number")) < 1:
        raise config.error(key, "must be at least 1")
    return size


def _rope(config: Record) -> tuple[float, tuple[float, ...]]:
    rope = config.data.get("rope_scaling") or config.data.get("rope_parameters") or {}
    kind = rope.get("rope_type", rope.get("type", "default"))
    if kind not in ("default", "llama3") or rope.get("partial_rotary_factor", 1.0) != 1.0:
        raise _refuse(config, "rope_scaling", rope)
    scaling = [Record(rope, config.where).number(key) for key in _LLAMA3_ROPE if kind == "llama3"]
    return float(rope.get("rope_theta", config.data.get("rope_theta", 10000.0))), tuple(scaling)


def _gpt2(config: Record) -> Architecture:
    width, heads = _size(config, "n_embd"), _size(config, "n_head")
    return Architecture(
        family="gpt2",
        vocab=_size(config, "vocab_size"),
        width=width,
        mlp_width=_size(config, "n_inner", 4 * width),
        layers=_size(config, "n_layer"),
        heads=heads,
        kv_heads=heads,
        head_dim=width // heads,
        positions=_size(config, "n_positions", 1024),
        tied=config.data.get("tie_word_embeddings", True),
        norm_epsilon=config.data.get("layer_norm_epsilon", 1e-5),
        biased=("q", "k", "v", "o", "up", "down"),
    )


def read_architecture(config: Record) -> Architecture:
    """Refuses, by name, whatever the decoder would compute differently from transformers."""
    family, option = config.text("model_type"), config.data.get
    if family not in FAMILIES:
        raise _refuse(config, "model_type", family)
    for key, values in _SUPPORTED.items():
        if option(key, values[0]) not in values:
            raise _refuse(config, key, option(key))
    for kind in set(option("layer_types") or ()) - {"full_attention"}:
        raise _refuse(config, "layer_types", kind)
    if family == "gpt2":
        return _gpt2(config)

    biased: tuple[str, ...] = ("q", "k", "v", "o") if option("attention_bias") else ()
    biased += ("gate", "up", "down") if family == "llama" and option("mlp_bias") else ()
    width, heads = _size(config, "hidden_size"), _size(config, "num_attention_heads")
    rope_theta, rope_scaling = _rope(config)
    return Architecture(
        family=family,
        vocab=_size(config, "vocab_size"),
        width=width,
        mlp_width=_size(config, "intermediate_size"),
        layers=_size(config, "num_hidden_layers"),
        heads=heads,
        kv_heads=_size(config, "num_key_value_heads", heads),
        head_dim=_size(config, "head_dim", 128 if family == "qwen3" else width // heads),
        positions=_size(config, "max_position_embeddings", 2048 if family == "llama" else 32768),
        tied=option("tie_word_embeddings", False),
        norm_epsilon=option("rms_norm_eps", 1e-6),
        biased=("q", "k", "v") if family == "qwen2" else biased,
        rope_theta=rope_theta,
        rope_scaling=rope_scaling,
    )
