"""Times the phases of an update, so that its steps need not carry timers."""

import contextlib
import time
from collections.abc import Iterator

from jax.profiler import TraceAnnotation

_stopwatches: list[dict[str, float]] = []


@contextlib.contextmanager
def stopwatch() -> Iterator[dict[str, float]]:
    """Collects the seconds of each `phase` that ends within it."""
    seconds: dict[str, float] = {}
    _stopwatches.append(seconds)
    try:
        yield seconds
    finally:
        _stopwatches.pop()


def phase_of(error: Exception) -> str:
    """The innermost phase that an error was raised in; empty if there was none."""
    return vars(error).get("phase", "")


@contextlib.contextmanager
def phase(name: str) -> Iterator[None]:
    """Times a block or a function, and names it in a profile."""
    start = time.perf_counter()
    try:
        with TraceAnnotation(name):
            yield
    except Exception as error:
        vars(error).setdefault("phase", name)
        raise
    for seconds in _stopwatches:
        seconds[name] = time.perf_counter() - start
