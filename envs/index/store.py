"""Memory-mapped files, which every process shares: flat arrays, and JSON records by row."""

import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from uniopsd.errors import UserError


def damaged(folder: Path) -> UserError:
    """The error for an index whose files are missing or do not fit together."""
    return UserError(f"The index in {folder} is damaged. Delete that folder to have it rebuilt.")


def map_array(path: Path, dtype: DTypeLike) -> np.ndarray:
    """The array that `tofile` wrote to `path`, read from disk as it is used."""
    try:
        if path.stat().st_size == 0:
            return np.empty(0, dtype)
        # A plain view, because slicing the `memmap` subclass is several times slower.
        return np.asarray(np.memmap(path, dtype, mode="r"))
    except (OSError, ValueError):
        raise damaged(path.parent) from None


def write_through(records: Iterable[Any], folder: Path) -> Iterator[Any]:
    """Yields each of `records` once it is stored, so that one pass can also index them."""
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "records").open("wb") as data, (folder / "record_ends").open("wb") as ends:
        end = 0
        for record in records:
            text = json.dumps(record, ensure_ascii=False, separators=(",", ":"))
            end += data.write(text.encode(errors="surrogatepass"))
            ends.write(end.to_bytes(8, "little"))
            yield record


def write_store(records: Iterable[Any], folder: Path) -> int:
    """Stores `records` in `folder` and counts them."""
    return sum(1 for _ in write_through(records, folder))


class Store:
    """The records stored in `folder`, by row."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._data = map_array(folder / "records", np.uint8)
        self._ends = map_array(folder / "record_ends", "<i8")
        if len(self._data) != self._ends[-1:].sum():
            raise damaged(folder)

    def __len__(self) -> int:
        return len(self._ends)

    def __getitem__(self, row: int) -> Any:
        row = range(len(self))[row]
        start = self._ends[row - 1] if row else 0
        try:
            return json.loads(self._data[start : self._ends[row]].tobytes())
        except ValueError:
            raise damaged(self._folder) from None
