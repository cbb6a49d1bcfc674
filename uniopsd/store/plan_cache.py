"""What `plan` has learnt of each program. It can all be compiled again, so faults are ignored."""

import contextlib
import hashlib
import json
from pathlib import Path
from typing import Any

from uniopsd.errors import UserError
from uniopsd.files import cache_dir, read_json, write_whole

_FORMAT = 2  # part of the files' names, so that no release reads another's


def _path(identity: str) -> Path:
    digest = hashlib.sha256(f"{_FORMAT}{identity}".encode()).hexdigest()
    return cache_dir() / "plan" / f"{digest[:32]}.json"


def read(identity: str) -> dict[str, Any] | None:
    with contextlib.suppress(UserError):
        if isinstance(kept := read_json(_path(identity)), dict) and "working_bytes" in kept:
            return kept
    return None


def write(identity: str, result: dict[str, Any]) -> None:
    with contextlib.suppress(UserError):
        write_whole(_path(identity), json.dumps(result))
