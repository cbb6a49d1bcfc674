"""Runs the study's commands, a job on each core. A command whose result is there is skipped."""

import json
import os
import queue
import subprocess
import sys
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from uniopsd.files import write_whole

Job = Callable[[], object]


def uniopsd(*words: object, flags: Mapping[str, Any] | None = None) -> str:
    """Runs a command, and returns its output."""
    settings = [f"--config.{key}={value}" for key, value in (flags or {}).items()]
    command = [sys.executable, "-m", "uniopsd", *map(str, words), *settings]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def kept(result: Path, *words: object, flags: Mapping[str, Any] | None = None) -> None:
    """Runs a command and keeps the JSON that it prints, unless that is kept already."""
    if not result.exists():
        printed = json.loads(uniopsd(*words, flags=flags))
        write_whole(result, json.dumps(printed) + "\n")


def run_all(jobs: Iterable[Job], at_once: int) -> None:
    """Two runs on a core each get through more than one run on two cores."""
    can_pin = hasattr(os, "sched_setaffinity") and at_once <= len(os.sched_getaffinity(0))
    shares = queue.SimpleQueue[list[int]]()
    for index in range(at_once if can_pin else 0):
        shares.put(sorted(os.sched_getaffinity(0))[index::at_once])

    def take_cores() -> None:
        if can_pin:  # This pins the thread, and its commands inherit that.
            os.sched_setaffinity(0, shares.get())

    pool = ThreadPoolExecutor(at_once, initializer=take_cores)
    try:
        for started in [pool.submit(job) for job in jobs]:
            started.result()
    finally:
        pool.shutdown(cancel_futures=True)
