"""All tuning that is for a CPU alone. The rest of the package sees only a `Tuning`."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

from uniopsd.cluster import memory
from uniopsd.cluster.cpu.pages import PagedCache
from uniopsd.cluster.cpu.streams import SamplersInTurn, fold_in_streams
from uniopsd.cluster.cpu.strips import in_strips
from uniopsd.cluster.cpu.tiles import tiled_attention
from uniopsd.config import Config
from uniopsd.model.attention import Ends
from uniopsd.model.primitives import Heads
from uniopsd.model.spec import ModelSpec
from uniopsd.model.tuning import Tuning

_TOY_PARAMETERS = 2**21  # Below this, compiling takes longer than computing.
_ACTIVATION_BYTES = 2**30
_GRADIENT_BYTES = 2**27  # the most for a second stream, which sums a gradient of its own


@dataclasses.dataclass(frozen=True)
class CpuTuning(Tuning):
    """`at_once` is the number of streams."""

    cache = PagedCache
    static_decoding = False

    def attention(self, q: Heads, k: Heads, v: Heads, ends: Ends) -> Heads:
        return tiled_attention(q, k, v, ends)

    def fold(self, step: Any, start: Any, works: Iterable[Any], finish: Any) -> Any:
        return fold_in_streams(self.at_once, step, start, works, finish)

    def sampler(self, with_slots: Callable[[int], Any], slots: int) -> Any:
        return SamplersInTurn([with_slots(-(-slots // self.at_once)) for _ in range(self.at_once)])

    def for_decoding(self, weights: dict[str, Any]) -> dict[str, Any]:
        # Strips keep a product on one core, so they need streams to fill the others.
        return in_strips(weights) if self.at_once > 1 else weights


def cpu_tuning(config: Config, spec: ModelSpec) -> CpuTuning:
    """A CPU pays for every token of padding, and gains little from large packs.

    No choice depends on the count of cores, so that a run has the same bits on any share of them.
    """
    toy = spec.architecture.parameters <= _TOY_PARAMETERS
    streams = 1 if toy or 4 * spec.trained_parameters > _GRADIENT_BYTES else 2
    streams = 1 if spec.mesh.size > 1 else config.batch.streams or streams
    if toy:
        return CpuTuning(at_once=streams)
    fitting = max(_ACTIVATION_BYTES // memory.activation_bytes(spec, streams), 256)
    tokens = min(1 << (fitting.bit_length() - 1), Tuning.tokens)
    return CpuTuning(tokens, sizes=8, burst=8, at_once=streams)
