"""Streams let a CPU work on several packs at once, so that no core idles through a narrow step."""

import collections
import functools
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import optax

from uniopsd.cluster.cpu.allocator import release_idle_memory

_LONG_PREFIX = 128  # A prompt goes to the scheduler that holds so much of it, even out of turn.
_add = jax.jit(optax.tree.add, donate_argnums=0)


@functools.cache
def _launcher(stream: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(1, f"stream-{stream}")


def _launch(stream: int, step: Callable[..., Any], *arguments: Any) -> Any:
    """Starts a jitted step. XLA's CPU client keeps in order only what one thread has started."""
    release_idle_memory()
    return _launcher(stream).submit(step, *arguments).result() if stream else step(*arguments)


def fold_in_streams(streams: int, step: Any, start: Any, works: Iterable[Any], finish: Any) -> Any:
    """`Backend.fold`, with a carry for each stream.

    A lone stream has its next piece of work waiting. Several keep the cores busy without that, and
    each gives its working buffer back before it takes the next.
    """
    most_started = max(streams, 2)
    carries = [start() for _ in range(streams)]
    started = collections.deque[Any]()
    for index, work in enumerate(works):
        if len(started) == most_started:
            finish(*started.popleft())
        stream = index % streams
        carries[stream], result = _launch(stream, step, carries[stream], work)
        started.append((work, result))
    for last in started:
        finish(*last)
    return None if carries[0] is None else functools.reduce(_add, carries)


class SchedulersInTurn:
    """Several schedulers as one. They take turns, whichever is ready first, so reruns agree."""

    def __init__(self, schedulers: Sequence[Any]) -> None:
        self.schedulers = schedulers
        self._waiting = collections.deque[Any]()
        self._turn = 0

    @property
    def load(self) -> int:
        return len(self._waiting) + sum(scheduler.load for scheduler in self.schedulers)

    def add(self, sequence: Any) -> None:
        self._waiting.append(sequence)

    def step(self) -> list[Any]:
        """Launches one scheduler's work, and collects the next one's."""
        if len(self.schedulers) > 1:
            self._route_by_prefix()
        scheduler = self.schedulers[self._turn]
        share = min(-(-self.load // len(self.schedulers)), scheduler.capacity)
        while self._waiting and scheduler.load < share:
            scheduler.add(self._waiting.popleft())
        _launch(self._turn, scheduler.launch)
        self._turn = (self._turn + 1) % len(self.schedulers)
        return self.schedulers[self._turn].collect()

    def _route_by_prefix(self) -> None:
        long_enough = [sequence for sequence in self._waiting if sequence.length > _LONG_PREFIX]
        for sequence in long_enough:
            if all(scheduler.load >= scheduler.capacity for scheduler in self.schedulers):
                return
            ids = sequence.ids
            hits = [scheduler.prefixes.hits(ids).max() for scheduler in self.schedulers]
            holder = self.schedulers[hits.index(max(hits))]
            if max(hits) > _LONG_PREFIX and holder.load < holder.capacity:
                self._waiting.remove(sequence)
                holder.add(sequence)
