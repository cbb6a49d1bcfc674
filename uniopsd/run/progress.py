"""Shows how far a long job is and how long it has left, on standard error."""

import contextlib
import datetime
import logging
import time
from collections.abc import Callable, Iterator
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress

logger = logging.getLogger(__name__)

_SECONDS_BETWEEN_LINES = 10


@contextlib.contextmanager
def progress(
    unit: str, done: int, total: int, show: bool = True
) -> Iterator[Callable[[str], None]]:
    """Yields a function to call, with a status, after each unit. A file gets lines, not a bar."""
    console, start, first = Console(stderr=True), time.monotonic(), done
    columns: list[Any] = [unit, BarColumn(), MofNCompleteColumn(), "{task.fields[status]}"]
    logged = -float("inf")
    with Progress(*columns, console=console, disable=not (show and console.is_terminal)) as bar:
        task = bar.add_task(unit, total=total, completed=done, status="")

        def advance(status: str) -> None:
            nonlocal done, logged
            done, now = done + 1, time.monotonic()
            left = datetime.timedelta(
                seconds=round((now - start) / (done - first) * (total - done))
            )
            bar.update(task, completed=done, status=f"{status}, {left} left")
            if show and bar.disable and (now - logged > _SECONDS_BETWEEN_LINES or done == total):
                logged = now
                logger.info("%s %d/%d: %s, %s left", unit, done, total, status, left)

        yield advance
