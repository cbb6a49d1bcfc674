"""Watches a real run from outside: when it compiles, and what its decode steps read."""

import contextlib
import time
from collections.abc import Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax

from benchmarks.gpu.episodes import response_length
from uniopsd.console import timing
from uniopsd.sampling.scheduler import Scheduler
from uniopsd.sampling.sequence import TokenSequence


class Span(NamedTuple):
    name: str
    start: float
    end: float


class Burst(NamedTuple):
    launched: float
    steps: int
    live_tokens: int  # of the sequences in the slots


class Observer:
    def __init__(self) -> None:
        self.phases: list[Span] = []
        self.compiling: list[Span] = []  # tracing, lowering, and compiling or loading a program
        self.bursts: list[Burst] = []
        self.shapes: Any = None  # the sampler's

    def phase(self, name: str, update: int) -> Span:
        """The last phase of that name within the update."""
        whole = [span for span in self.phases if span.name == "update"][update - 1]
        within = [span for span in self.phases if whole.start <= span.start <= whole.end]
        return next(span for span in reversed(within) if span.name == name)

    def compile_seconds(self, start: float, end: float) -> float:
        """One function is traced within another, and such time counts once."""
        seconds, reached = 0.0, start
        for span in sorted(self.compiling, key=lambda span: span.start):
            until = min(span.end, end)
            seconds += max(until - max(span.start, reached), 0)
            reached = max(reached, until)
        return seconds

    def seconds(self, span: Span) -> float:
        """Without compiling."""
        return span.end - span.start - self.compile_seconds(span.start, span.end)

    def model_programs(self, start: float, end: float) -> int:
        names = "backend_compile_duration jit(decode)", "backend_compile_duration jit(prefill)"
        return sum(span.name in names and start <= span.start < end for span in self.compiling)

    def _on_event(self, event: str, start: float, end: float, fun_name: str = "", **_: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            self.compiling.append(Span(f"{event.rpartition('/')[2]} {fun_name}", start, end))

    @contextlib.contextmanager
    def _annotation(self, name: str) -> Iterator[None]:
        start = time.time()
        with jax.profiler.TraceAnnotation(name):
            yield
        self.phases.append(Span(name, start, time.time()))

    @contextlib.contextmanager
    def watching(self, shorter_by: int) -> Iterator[None]:
        """It also gives each response its length, since a random model would never end one."""
        add, launch_burst = Scheduler.add, Scheduler._launch_burst

        def add_with_length(scheduler: Scheduler, sequence: TokenSequence) -> None:
            group, number, turn = sequence.seed[-3:]
            length = response_length(str(group), int(number), int(turn))
            sequence.limit = min(-(-length // shorter_by), sequence.limit)
            add(scheduler, sequence)

        def launch_and_count(scheduler: Scheduler) -> bool:
            launched = launch_burst(scheduler)
            if launched:
                self.shapes = scheduler.shapes
                live = sum(each.cached for slots in scheduler.running for each in slots.values())
                self.bursts.append(Burst(time.time(), scheduler.shapes.burst, live))
            return launched

        jax.monitoring.register_event_time_span_listener(self._on_event)
        with (
            mock.patch.object(timing, "TraceAnnotation", self._annotation),
            mock.patch.multiple(Scheduler, add=add_with_length, _launch_burst=launch_and_count),
        ):
            yield
