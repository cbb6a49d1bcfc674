"""A data set's rows, checked once and then mapped from disk, so that all workers share them."""

import array
import hashlib
import json
import pickle
import tempfile
import threading
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from uniopsd import files, tables
from uniopsd.errors import UserError

from ..index.cache import Track, cached_index
from ..index.store import damaged, map_array
from .columns import USUAL_PLACES, Row, row_from

_FORMAT = 2
_LARGEST_UNCACHED_BYTES = 2**20  # Smaller data is read anew by each process, and leaves no files.
_MOST_OPEN = 16

_OPEN: dict[str, "Dataset"] = {}
_OPENING = threading.Lock()


class RowCheck(Protocol):
    @property
    def identity(self) -> str:
        """Differs for checks that could refuse different rows."""

    def check(self, row: Row) -> None:
        """Raises a `UserError` that names the row's line."""


class Dataset:
    """The rows of the training files, followed by those of the evaluation files."""

    def __init__(self, folder: Path) -> None:
        summary = files.read_json(folder / "summary.json")
        self.training_rows: int = summary["training_rows"]
        self.checksum: str = summary["checksum"]
        self.columns: dict[str, str] = summary["columns"]  # of any row, each with its header
        self._data = map_array(folder / "rows", np.uint8)
        self._offsets = map_array(folder / "offsets", np.int64)
        self._prompt_hashes = map_array(folder / "prompt_hashes", np.uint64)
        if len(self._data) != self._offsets[-1:].sum():
            raise damaged(folder)

    def __len__(self) -> int:
        return len(self._offsets) - 1

    def __getitem__(self, index: int) -> Row:
        """A fresh copy, which a reward is free to change."""
        stored = self._data[self._offsets[index] : self._offsets[index + 1]]
        return Row(*pickle.loads(stored.tobytes()))

    def held_out(self, share: float) -> np.ndarray:
        """A mask of the training rows. Equal prompts go together, whatever the file's order."""
        hashes = self._prompt_hashes[: self.training_rows]
        if not share:
            return np.zeros(len(hashes), bool)
        distinct = np.unique(hashes)
        count = max(round(share * len(distinct)), 1)
        if count >= len(distinct):
            raise UserError(f"An eval_share of {share} leaves no row to train on. Lower it.")
        return hashes < distinct[count]


def open_dataset(
    training: Sequence[Path],
    evaluation: Sequence[Path],
    places: Mapping[str, str],
    checks: Sequence[RowCheck],
) -> Dataset:
    """The data set as its files now are. Opening it again costs next to nothing."""
    paths = [*training, *evaluation]
    recipe = json.dumps([len(training), places, [check.identity for check in checks]])
    sizes_and_times = [_size_and_time(path) for path in paths]
    key = repr([recipe, paths, sizes_and_times])

    def build(folder: Path, track: Track = iter) -> None:
        writer = _Writer(places, checks)
        writer.write(folder, track(_saved_rows(training, places)), _saved_rows(evaluation, places))

    with _OPENING:
        if key not in _OPEN:
            if len(_OPEN) == _MOST_OPEN:
                del _OPEN[next(iter(_OPEN))]
            if sum(size for size, _ in sizes_and_times) > _LARGEST_UNCACHED_BYTES:
                name = f"prompts-{hashlib.sha256(recipe.encode()).hexdigest()[:8]}"
                _OPEN[key] = Dataset(cached_index(name, paths, build, _FORMAT))
            else:
                with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
                    build(Path(folder))
                    _OPEN[key] = Dataset(Path(folder))  # A mapping outlives its file.
        return _OPEN[key]


def _size_and_time(path: Path) -> tuple[int, int]:
    try:
        status = path.stat()
    except OSError as error:
        raise UserError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    return status.st_size, status.st_mtime_ns


def _saved_rows(paths: Sequence[Path], places: Mapping[str, str]) -> Iterator[tables.TableRow]:
    expected = USUAL_PLACES["prompt"]
    if "prompt" in places:
        expected = (places["prompt"].lower(), places["prompt"].lower().partition(".")[0])
    count = 0
    for path in paths:
        for row in tables.read_table(path, *expected):
            count += 1
            yield row
    if paths and not count:
        raise UserError(
            f"{paths[0]} has no rows. It needs a column called prompt, and a row for each."
        )


class _Writer:
    """Checks and stores the rows in one pass, and keeps 16 bytes of each in memory."""

    def __init__(self, places: Mapping[str, str], checks: Sequence[RowCheck]) -> None:
        self._places = places
        self._checks = checks
        self._offsets = array.array("q", [0])
        self._prompt_hashes = array.array("Q")
        self._columns: dict[str, str] = {}
        self._checksum = hashlib.blake2b(b"[", digest_size=8)

    def write(
        self,
        folder: Path,
        training: Iterator[tables.TableRow],
        evaluation: Iterator[tables.TableRow],
    ) -> None:
        with (folder / "rows").open("wb") as stream:
            stream.writelines(map(self._add, training))
            training_rows = len(self._prompt_hashes)
            stream.writelines(map(self._add, evaluation))
        (folder / "offsets").write_bytes(self._offsets)
        (folder / "prompt_hashes").write_bytes(self._prompt_hashes)
        self._checksum.update(b"]")
        summary = {
            "training_rows": training_rows,
            "checksum": self._checksum.hexdigest(),
            "columns": self._columns,
        }
        (folder / "summary.json").write_text(json.dumps(summary))

    def _add(self, saved: tables.TableRow) -> bytes:
        row = row_from(saved, self._places)
        for check in self._checks:
            check.check(row)
        for name in row.columns:
            self._columns.setdefault(name, saved.headers.get(name, name))

        # Stored runs hold this checksum, of all rows as one JSON list, and the tasks that these
        # hashes hold out. Neither formula may change.
        prompt = row.columns["prompt"]
        if "prompt" in saved.saved and "prompt" not in self._places:
            prompt = _as_hashed(saved.saved["prompt"])
        separator = ", " if self._prompt_hashes else ""
        text = json.dumps(saved.saved | {"prompt": prompt}, default=str)
        self._checksum.update(f"{separator}{text}".encode())
        prompt_hash = hashlib.blake2b(json.dumps(prompt, default=str).encode()).digest()
        self._prompt_hashes.append(int.from_bytes(prompt_hash[:8], "big"))

        stored = pickle.dumps(tuple(vars(row).values()))
        self._offsets.append(self._offsets[-1] + len(stored))
        return stored


def _as_hashed(prompt: Any) -> Any:
    """A `prompt` cell as it is hashed: its text, or its JSON messages without their null keys."""
    messages = prompt
    if isinstance(prompt, str):
        try:
            messages = json.loads(prompt) if prompt.lstrip().startswith("[") else None
        except (ValueError, RecursionError):
            return prompt
    if not (messages and all(isinstance(item, dict) and "role" in item for item in messages)):
        return prompt
    return [{key: value for key, value in item.items() if value is not None} for item in messages]
