"""Where files are: paths as people type them, and the cache."""

import contextlib
import os
from pathlib import Path

from uniopsd.errors import UserError

PathLike = str | os.PathLike[str]


def user_path(path: PathLike) -> Path:
    """The path with `~` expanded."""
    return Path(os.path.expanduser(path))


def cache_dir() -> Path:
    """Where downloads, indexes and compiled programs are kept."""
    default = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "uniopsd"
    return user_path(os.environ.get("UNIOPSD_CACHE") or default)


def locate(folder: PathLike, *markers: str) -> Path | None:
    """The folder that holds one of `markers` (globs): `folder`, a child or its parent."""
    start = user_path(folder)
    if not os.path.exists(start):
        return None

    def holds(candidate: Path) -> bool:
        with contextlib.suppress(PermissionError):
            return any(next(candidate.glob(marker), None) for marker in markers)
        return False

    if start.is_dir():
        if holds(start):
            return start
        visible = (child for child in sorted(start.glob("[!.]*")) if child.name != "__MACOSX")
        children = [child for child in visible if os.path.isdir(child) and holds(child)]
        if len(children) > 1:
            names = ", ".join(child.name for child in children[:5])
            raise UserError(f"{start} has several folders that fit ({names}). Name one of them.")
        if children:
            return children[0]
    parent = Path(os.path.abspath(start)).parent
    return parent if holds(parent) else None
