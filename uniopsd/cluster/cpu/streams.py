"""Streams let a CPU work on several packs at once, so that no core idles through a narrow step."""

import collections
import functools
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import optax

from uniopsd.cluster.cpu.allocator import release_idle_memory

_LONG_PREFIX = 128  # A request goes to the sampler that holds so much of it, even out of turn.
_add = jax.jit(optax.tree.add, donate_argnums=0)


@functools.cache
def _launcher(stream: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(1, f"stream-{stream}")


def _launch(stream: int, step: Callable[..., Any], *arguments: Any) -> Any:
    """Starts a jitted step. XLA's CPU client keeps in order only what one thread has started."""
    release_idle_memory()
    return _launcher(stream).submit(step, *arguments).result() if stream else step(*arguments)


def fold_in_streams(streams: int, step: Any, start: Any, works: Iterable[Any], finish: Any) -> Any:
    """`Tuning.fold`, with a carry for each stream and a second piece of work waiting in each."""
    carries, started = [start() for _ in range(streams)], collections.deque[Any]()
    for index, work in enumerate(works):
        stream = index % streams
        carries[stream], result = _launch(stream, step, carries[stream], work)
        started.append((work, result))
        if len(started) == 2 * streams:
            finish(*started.popleft())
    for last in started:
        finish(*last)
    return None if carries[0] is None else functools.reduce(_add, carries)


class SamplersInTurn:
    """Several samplers as one. They take turns, whichever is ready first, so that reruns agree."""

    def __init__(self, samplers: Sequence[Any]) -> None:
        self.samplers, self.waiting, self._turn = samplers, collections.deque[Any](), 0

    @property
    def load(self) -> int:
        return len(self.waiting) + sum(sampler.load for sampler in self.samplers)

    def start_burst(self) -> None:
        for request in list(self.waiting) * (len(self.samplers) > 1):
            keeper = max(self.samplers, key=lambda x: x.prefixes.worth(request.ids))
            if keeper.prefixes.worth(request.ids) > _LONG_PREFIX and keeper.load < keeper.room:
                self.waiting.remove(request)
                keeper.waiting.append(request)
        sampler = self.samplers[self._turn]
        share = min(-(-self.load // len(self.samplers)), sampler.room)
        for _ in range(min(share - sampler.load, len(self.waiting))):
            sampler.waiting.append(self.waiting.popleft())
        _launch(self._turn, sampler.start_burst)

    def finish_burst(self) -> list[Any]:
        self._turn = (self._turn + 1) % len(self.samplers)
        return self.samplers[self._turn].finish_burst()
