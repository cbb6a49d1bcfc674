"""Writes a file whole or not at all."""

import contextlib
import os
from pathlib import Path

from uniopsd.errors import UserError


def write_whole(path: Path, content: str | bytes) -> None:
    """Replaces `path` in one step, so that a crash leaves the old file or the new one."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as stream:
            stream.write(content.encode() if isinstance(content, str) else content)
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(path)
    except OSError as error:
        with contextlib.suppress(OSError):
            partial.unlink()
        raise UserError(
            f"Cannot write {path}: {error.strerror}. Free some space or choose another folder."
        ) from None
