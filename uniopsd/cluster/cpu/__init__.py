"""The CPU's back end. The rest of the package sees only a `Backend`."""

import dataclasses
from collections.abc import Iterable
from typing import Any

from uniopsd.cluster import memory
from uniopsd.cluster.cpu.allocator import release_idle_memory
from uniopsd.cluster.cpu.cache import CpuCache
from uniopsd.cluster.cpu.tiles import tiled_attention
from uniopsd.model.attention import Ends, Window
from uniopsd.model.backend import Backend
from uniopsd.model.primitives import Heads
from uniopsd.model.spec import ModelSpec

_TOY_PARAMETERS = 2**21  # Below this, compiling takes longer than computing.
_ACTIVATION_BYTES = 2**30
# Beside what each layer keeps, a backward pass needs room to work in: about three layers' worth.
_WORKING_LAYERS = 3


@dataclasses.dataclass(frozen=True)
class CpuBackend(Backend):
    head_tokens: int = 256
    step_tokens: int = 0

    cache = CpuCache
    chunked_prefill = False
    lookahead = 0  # The host and the device are the same cores.
    static_decoding = False

    def attention(self, q: Heads, k: Heads, v: Heads, ends: Ends, window: Window | None) -> Heads:
        return tiled_attention(q, k, v, ends, window)

    def fold(self, step: Any, carry: Any, works: Iterable[Any], finish: Any) -> Any:
        def step_with_room(carry: Any, work: Any) -> Any:
            release_idle_memory()
            return step(carry, work)

        return super().fold(step_with_room, carry, works, finish)


def cpu_backend(spec: ModelSpec) -> CpuBackend:
    """A CPU pays for every token of padding, and gains little from large packs.

    No choice depends on the count of cores, so that a run has the same bits on any share of them.
    """
    if spec.architecture.parameters <= _TOY_PARAMETERS:
        return CpuBackend()
    layers = spec.architecture.layers
    token_bytes = memory.activation_bytes(spec, 1) * (layers + _WORKING_LAYERS) // layers
    fitting = max(_ACTIVATION_BYTES // token_bytes, 256)
    tokens = min(1 << (fitting.bit_length() - 1), Backend.tokens)
    return CpuBackend(tokens, sizes=8, burst=8)
