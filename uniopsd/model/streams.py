"""Streams let a CPU work on several packs at once, so that no core idles through a narrow step."""

import collections
import functools
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from uniopsd.model.allocator import release_idle_memory

Work = TypeVar("Work")
Result = TypeVar("Result")


@functools.cache
def _launcher(stream: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(1, f"stream-{stream}")


def launch(stream: int, step: Callable[..., Result], *arguments: Any) -> Result:
    """Starts a jitted step. XLA's CPU client keeps in order only what one thread has started."""
    release_idle_memory()
    return _launcher(stream).submit(step, *arguments).result() if stream else step(*arguments)


def in_streams(
    streams: int, works: Iterable[Work], start: Callable[[Work, int], Result]
) -> Iterator[tuple[Work, Result]]:
    """Each piece of work with the result of `start(work, stream)`, which may not be ready yet.

    Each stream has a second piece waiting, which keeps it busy while the host prepares the next.
    """
    started: collections.deque[tuple[Work, Result]] = collections.deque()
    for index, work in enumerate(works):
        started.append((work, launch(index % streams, start, work, index % streams)))
        if len(started) == 2 * streams:
            yield started.popleft()
    yield from started
