"""How work is cut up where the config leaves it open. No choice here changes a result."""

import math
from typing import NamedTuple

import jax.numpy as jnp

from uniopsd.config import Config
from uniopsd.model.sharding import TENSOR
from uniopsd.model.spec import ModelSpec

_TOY_PARAMETERS = 2**21  # Below this, compiling takes longer than computing.
_CPU_ACTIVATION_BYTES = 2**30
_CPU_GRADIENT_BYTES = 2**27  # Each stream sums a gradient of its own.


class Tuning(NamedTuple):
    tokens: int = 4096
    sizes: int = 2
    burst: int = 16


def _computes_on_cpu(spec: ModelSpec) -> bool:
    on_cpu = spec.mesh.devices.flat[0].platform == "cpu"
    return on_cpu and spec.architecture.parameters > _TOY_PARAMETERS


def activation_bytes(spec: ModelSpec, tokens: int) -> int:
    """Roughly what a backward pass over `tokens` keeps per device without rematerialisation."""
    model = spec.architecture
    per_layer = 8 * model.width + 2 * model.mlp_width // spec.mesh.shape[TENSOR]
    return spec.streams * tokens * model.layers * per_layer * jnp.dtype(spec.dtype).itemsize


def streams_for(config: Config, spec: ModelSpec) -> int:
    """It never depends on the count of cores, so that a run has the same bits on any share."""
    if spec.mesh.size > 1 or spec.mesh.devices.flat[0].platform != "cpu":
        return 1
    gradient = 4 * sum(math.prod(x.shape) for x in spec.abstract_trained().values())
    return config.batch.streams or 1 + (_computes_on_cpu(spec) and gradient <= _CPU_GRADIENT_BYTES)


def tuning_for(config: Config, spec: ModelSpec) -> Tuning:
    """A CPU pays for every token of padding and gains little from large packs."""
    chosen = Tuning()
    if _computes_on_cpu(spec):
        fitting = max(_CPU_ACTIVATION_BYTES // activation_bytes(spec, 1), 256)
        chosen = Tuning(min(1 << (fitting.bit_length() - 1), chosen.tokens), sizes=8, burst=8)
    asked = config.batch.tokens, config.batch.sizes, config.rollout.burst
    return Tuning(*(mine or ours for mine, ours in zip(asked, chosen, strict=True)))
