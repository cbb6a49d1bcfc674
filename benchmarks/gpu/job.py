"""What each part is given, and how it starts other processes."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

# A part yields its results as it finds them. Its `status` may be "failed" or "skipped".
Findings = Iterator[dict[str, Any]]

_ACCELERATORS_PATH = {
    "batch.backend": "accelerator",
    "model.dtype": "bfloat16",
    "model.attention": "cudnn",
}


class Job(NamedTuple):
    scratch: str  # a folder that all parts share
    tiny: bool
    settings: dict[str, str]  # the user's, for every run of the trainer but the quickstart

    def on_top_of(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        """A part's own settings, and then the user's."""
        return {**(_ACCELERATORS_PATH if self.tiny else {}), **settings, **self.settings}


def verdict(passed: bool) -> dict[str, str]:
    return {} if passed else {"status": "failed"}


def as_flags(settings: Mapping[str, Any]) -> list[str]:
    return [f"--config.{key}={value}" for key, value in settings.items()]


def last_line(*arguments: object, python: object = sys.executable, **variables: str) -> Any:
    """The JSON that a Python program prints last. Raises an error if it prints none."""
    command = [str(word) for word in (python, *arguments)]
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True, env=os.environ | variables)
    last = done.stdout.rstrip().rpartition("\n")[2]
    if not last.startswith("{") or not last.endswith("}"):
        raise subprocess.CalledProcessError(done.returncode, command)
    return json.loads(last)
