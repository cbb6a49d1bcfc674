"""The CPU's back end. The rest of the package sees only a `Backend`."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

from uniopsd.cluster import memory
from uniopsd.cluster.cpu.allocator import release_after_step
from uniopsd.cluster.cpu.cache import CpuCache
from uniopsd.cluster.cpu.matrices import transposed
from uniopsd.cluster.cpu.streams import SchedulersInTurn, fold_in_streams
from uniopsd.cluster.cpu.tiles import tiled_attention
from uniopsd.config import Config
from uniopsd.model.attention import Ends, Window
from uniopsd.model.backend import Backend
from uniopsd.model.primitives import Heads
from uniopsd.model.spec import ModelSpec

_TOY_PARAMETERS = 2**21  # Below this, compiling takes longer than computing.
_ACTIVATION_BYTES = 2**30
# Beside what each layer keeps, a backward pass needs room to work in: about three layers' worth.
_WORKING_LAYERS = 3
_GRADIENT_BYTES = 2**27  # the most for a second stream, which sums a gradient of its own


@dataclasses.dataclass(frozen=True)
class CpuBackend(Backend):
    """`at_once` is the number of streams."""

    step_tokens: int = 0
    transposes: bool = False  # whether the sampler stores its matrices transposed

    cache = CpuCache
    chunked_prefill = False
    lookahead = 0  # The host and the device are the same cores.
    static_decoding = False

    def attention(self, q: Heads, k: Heads, v: Heads, ends: Ends, window: Window | None) -> Heads:
        return tiled_attention(q, k, v, ends, window)

    def fold(self, step: Any, start: Any, works: Iterable[Any], finish: Any) -> Any:
        def finish_and_release(work: Any, result: Any) -> None:
            finish(work, result)
            if self.at_once > 1:
                release_after_step()

        return fold_in_streams(self.at_once, step, start, works, finish_and_release)

    def scheduler(self, with_slots: Callable[[int], Any], slots: int) -> Any:
        return SchedulersInTurn(
            [with_slots(-(-slots // self.at_once)) for _ in range(self.at_once)]
        )

    def for_decoding(self, weights: dict[str, Any]) -> dict[str, Any]:
        return transposed(weights) if self.transposes else weights


def cpu_backend(config: Config, spec: ModelSpec) -> CpuBackend:
    """A CPU pays for every token of padding, and gains little from large packs.

    No choice depends on the count of cores, so that a run has the same bits on any share of them.
    """
    toy = spec.architecture.parameters <= _TOY_PARAMETERS
    streams = 1 if toy or 4 * spec.trained_parameters > _GRADIENT_BYTES else 2
    streams = 1 if spec.mesh.size > 1 else config.batch.streams or streams
    if toy:
        return CpuBackend(at_once=streams)
    layers = spec.architecture.layers
    token_bytes = memory.activation_bytes(spec, streams) * (layers + _WORKING_LAYERS) // layers
    fitting = max(_ACTIVATION_BYTES // token_bytes, 256)
    tokens = min(1 << (fitting.bit_length() - 1), Backend.tokens)
    return CpuBackend(tokens, sizes=8, burst=8, at_once=streams, transposes=spec.mesh.size == 1)
