"""Streams let a CPU work on several packs at once, so that no core idles through a narrow step."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from uniopsd.model.allocator import release_idle_memory

Result = TypeVar("Result")


@functools.cache
def _launcher(stream: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(1, f"stream-{stream}")


def launch(stream: int, step: Callable[..., Result], *arguments: Any) -> Result:
    """Starts a jitted step. XLA's CPU client keeps in order only what one thread has started."""
    release_idle_memory()
    return _launcher(stream).submit(step, *arguments).result() if stream else step(*arguments)
