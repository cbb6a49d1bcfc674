"""A `ModelRunner` that counts the devices' work, and keeps the clock that they would."""

import collections
import contextlib
import dataclasses
import random
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.rehearsal.script import Script
from uniopsd.sampling.bundle import bundled
from uniopsd.sampling.constrained_step import ConstrainedStep
from uniopsd.sampling.decode import Burst, DecodeSettings, Sampled
from uniopsd.sampling.drafts import NO_TOKEN
from uniopsd.sampling.prefill import PrefillPass
from uniopsd.sampling.runner import ModelRunner
from uniopsd.sampling.shapes import SamplerShapes
from uniopsd.tools.plan.hardware import Chip


class Timeline:
    """The host's real time, beside devices that work at their data sheet's rates.

    Real devices are slower, and so hide more of the host's work.
    """

    def __init__(self) -> None:
        self._offset = -time.perf_counter()
        self._devices_done = 0.0
        self.device_seconds = 0.0
        self.host_waiting_seconds = 0.0

    @property
    def now(self) -> float:
        return time.perf_counter() + self._offset

    def launch(self, seconds: float) -> float:
        """Queues work on the devices, and returns when it will be done."""
        self._devices_done = max(self._devices_done, self.now) + seconds
        self.device_seconds += seconds
        return self._devices_done

    def wait_until(self, moment: float) -> None:
        skipped = max(moment - self.now, 0)
        self._offset += skipped
        self.host_waiting_seconds += skipped

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        """For the counting itself, which a real run does not do."""
        start = time.perf_counter()
        yield
        self._offset -= time.perf_counter() - start


@dataclasses.dataclass
class _Speaking:
    """A slot's response, and a place in the measured trace of accepted drafts."""

    tokens: list[int]
    trace_start: int
    produced: int = 0


class CountingRunner(ModelRunner):
    """It sends every input to the simulated devices, as a run does, and answers from a script."""

    def __init__(
        self, shapes: SamplerShapes, chip: Chip, script: Script, accepted: np.ndarray
    ) -> None:
        self.timeline = Timeline()
        self.counts = collections.Counter[str]()
        self.programs: set[Any] = set()  # the shapes for which the model would be compiled
        self._chip, self._script, self._accepted = chip, script, accepted.tolist()
        self._slots: dict[tuple[int, int], _Speaking] = {}
        self._random = random.Random(0)
        self._pool_size = 0
        super().__init__(shapes, snapshot={})

    def _pass_seconds(self, tokens: int, blocks: int = 0) -> float:
        """As long as the weights' bytes or the arithmetic take, and then the cache's bytes."""
        model = self.spec.architecture
        tensor = self.spec.mesh.size // self.spec.replicas
        per_weight = max(1 / self._chip.bandwidth, tokens / self._chip.flops)
        per_token = 2 * model.cached_per_token
        cache_seconds = blocks * self.shapes.block_size * per_token / self._chip.bandwidth
        return (2 * model.parameters * per_weight + cache_seconds) / tensor

    def set_corpus(self, tokens: np.ndarray) -> None:
        super().set_corpus(tokens)
        # The rate was measured with a full corpus, so until there is one no draft is accepted.
        self._corpus_is_full = len(tokens) > 0 and (tokens[:8] != NO_TOKEN).any()

    def resize_cache(self, sources: np.ndarray) -> None:
        self._put(sources)
        self._pool_size = sources.shape[1]
        self.counts["cache_resizes"] += 1

    def prefill(self, work: PrefillPass) -> None:
        self._put(work)
        beyond_last = work.held_blocks.shape[1]
        if work.fresh.size:
            self.programs.add(("prefill", work.pack.tokens.shape, work.fresh.shape))
        self.counts["steps"] += bool(work.fresh.size)
        self.counts["packed_passes"] += bool(work.fresh.size)
        self.counts["fresh_tokens"] += int((work.fresh < beyond_last).sum())
        self.counts["padded_tokens"] += work.fresh.size
        self.counts["all_tokens"] += work.fresh.size
        self.timeline.launch(self._pass_seconds(work.fresh.shape[1]))

    def decode(self, settings: DecodeSettings, burst: Burst, temperature: float) -> Any:
        self._put(bundled(burst))
        self.programs.add(("decode", settings, self._pool_size))
        step_seconds = self._pass_seconds(settings.shape.tokens, self._pool_size)
        done = self.timeline.launch(settings.steps * step_seconds)
        with self.timeline.paused():
            self._count_burst(settings, burst)
            return done, self._answer(settings, burst)

    def _count_burst(self, settings: DecodeSettings, burst: Burst) -> None:
        """A chunk's padding is the room that it was given, and all that rows could never use."""
        shape, steps, replicas = settings.shape, settings.steps, self.spec.replicas
        in_chunks = (burst.chunks.tokens != NO_TOKEN).sum((1, 2))
        rows = (burst.slot >= 0).sum(1)
        given = np.minimum(shape.chunk, shape.tokens - rows * burst.width) * (in_chunks > 0)
        only_for_chunks = shape.tokens - shape.rows * (1 + shape.drafts)
        self.counts["steps"] += steps
        self.counts["fresh_tokens"] += int(in_chunks.sum())
        self.counts["chunked_tokens"] += int(in_chunks.sum())
        self.counts["padded_tokens"] += steps * int(np.maximum(given, only_for_chunks).sum())
        self.counts["all_tokens"] += steps * replicas * shape.tokens
        self.counts["pool_blocks"] += steps * self._pool_size
        busy = burst.block_tables[np.arange(replicas)[:, None], burst.slot] >= 0
        self.counts["live_blocks"] += steps * int((busy.sum(2) * (burst.slot >= 0)).sum(1).max())

    def _answer(self, settings: DecodeSettings, burst: Burst) -> Sampled:
        sizes = *burst.slot.shape, settings.steps, 1 + settings.shape.drafts
        tokens = np.full(sizes, NO_TOKEN, np.int32)
        for replica, row in np.argwhere(burst.slot >= 0).tolist():
            slot = replica, int(burst.slot[replica, row])
            if burst.starting.limit[replica, row]:
                response = self._script[burst.starting.key[replica, row].tobytes()]
                self._slots[slot] = _Speaking(response, self._random.randrange(len(self._accepted)))
            speaking = self._slots[slot]
            drafts = int(burst.width[replica]) - 1 if self._corpus_is_full else 0
            for step in range(settings.steps):
                place = (speaking.trace_start + speaking.produced) % len(self._accepted)
                count = 1 + min(self._accepted[place], drafts)
                if new := speaking.tokens[speaking.produced : speaking.produced + count]:
                    tokens[replica, row, step, : len(new)] = new
                    speaking.produced += len(new)
                    self.counts["row_steps"] += 1
        return Sampled(tokens, np.zeros(sizes, np.float32))

    def decode_choices(self, step: ConstrainedStep, block_tables: np.ndarray) -> Any:
        self._put((step.tokens, step.options, block_tables))
        self.programs.add(("choices", step.run, step.options.tokens.shape, self._pool_size))
        done = self.timeline.launch(self._pass_seconds(step.tokens.token.shape[1], self._pool_size))
        with self.timeline.paused():
            self.counts["steps"] += 1
            self.counts["all_tokens"] += step.tokens.token.size
            logits = np.zeros(step.options.tokens.shape, np.float32)
            for sequence, replica, options in step.choosers:
                wanted = self._script[sequence.key.tobytes()][len(sequence.tokens) :][:1]
                logits[replica, options] = 1e4 * np.isin(
                    step.options.tokens[replica, options], wanted
                )
        return done, logits

    def fetch(self, results: Any) -> Any:
        done, values = results
        self.timeline.wait_until(done)
        return values
