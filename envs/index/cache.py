"""Builds an index once for its source files, and shares it between processes and runs."""

import hashlib
import json
import logging
import os
import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import filelock
from rich import console, progress

from uniopsd import files
from uniopsd.errors import UserError

from .store import damaged

Track = Callable[[Iterable[Any]], Iterator[Any]]
Build = Callable[[Path, Track], object]

_MANIFEST = "manifest.json"
_log = logging.getLogger(__name__)


def cached_index(name: str, sources: Sequence[Path], build: Build, version: int = 1) -> Path:
    """The folder that `build(folder, track)` filled from the present content of `sources`.

    `track` wraps the stream of records to show progress. `name` must differ for each way of
    building, and `version` must rise when the files change form.
    """
    folder, manifest = _place(name, sources, version)
    try:
        if not _is_current(folder, manifest):
            folder.parent.mkdir(parents=True, exist_ok=True)
            with filelock.FileLock(f"{folder}.lock"):
                if not _is_current(folder, manifest):
                    _log.info("Building the %s index in %s. This happens once.", name, folder)
                    _build_whole(folder, manifest, build, f"Indexing {name}")
    except OSError as error:
        raise UserError(
            f"Cannot build the index in {folder}: {error.strerror}. "
            "Free some space, or set UNIOPSD_CACHE to another folder."
        ) from None
    return folder


def has_index(name: str, sources: Sequence[Path], version: int = 1) -> bool:
    return _is_current(*_place(name, sources, version))


def _place(name: str, sources: Sequence[Path], version: int) -> tuple[Path, dict[str, Any]]:
    """The index's folder, and the manifest that it has if it is current."""
    paths = [files.user_path(source).resolve() for source in sources]
    key = hashlib.sha256(b"\0".join(map(os.fsencode, paths))).hexdigest()[:16]
    manifest = {"format": version, "sources": [_fingerprint(path) for path in paths]}
    return files.cache_dir() / "indexes" / f"{name}-{key}", manifest


def _fingerprint(path: Path) -> dict[str, Any]:
    try:
        status = path.stat()
    except OSError as error:
        raise UserError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    return {"path": str(path), "bytes": status.st_size, "modified_ns": status.st_mtime_ns}


def _is_current(folder: Path, manifest: dict[str, Any]) -> bool:
    try:
        found = json.loads((folder / _MANIFEST).read_bytes())
    except FileNotFoundError:
        return False
    except ValueError:
        raise damaged(folder) from None
    version = found.get("format") if isinstance(found, dict) else None
    files.check_format(version, manifest["format"], f"The index in {folder}")
    return found == manifest


def _build_whole(folder: Path, manifest: dict[str, Any], build: Build, title: str) -> None:
    """Builds beside `folder` and renames, so that no reader meets half an index."""
    partial = Path(f"{folder}.partial")
    stale = Path(f"{folder}.stale")
    for leftover in (partial, stale):
        shutil.rmtree(leftover, ignore_errors=True)
    try:
        partial.mkdir()
        with _progress_bar() as bar:
            build(partial, lambda records: iter(bar.track(records, description=title)))
        for path in filter(Path.is_file, partial.rglob("*")):
            with path.open("rb") as stream:
                os.fsync(stream.fileno())
        files.write_whole(partial / _MANIFEST, json.dumps(manifest, indent=2))
        if folder.exists():
            folder.rename(stale)
        partial.rename(folder)
    finally:
        for leftover in (partial, stale):
            shutil.rmtree(leftover, ignore_errors=True)


def _progress_bar() -> progress.Progress:
    terminal = console.Console(stderr=True)
    return progress.Progress(
        progress.TextColumn("{task.description}"),
        progress.BarColumn(),
        progress.TextColumn("{task.completed:,.0f} records"),
        progress.TimeElapsedColumn(),
        console=terminal,
        disable=not terminal.is_terminal,
        redirect_stdout=False,
    )
