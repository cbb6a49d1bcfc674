"""A decoder's sizes and choices, in words that every family shares."""

import dataclasses
from typing import Literal


@dataclasses.dataclass(frozen=True, kw_only=True)
class Dimensions:
    """The defaults are Llama's."""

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
