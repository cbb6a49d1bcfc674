"""The passages, stored by row, and the default retriever: BM25 over them."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from uniopsd import files
from uniopsd.errors import UserError

from ..index import bm25
from ..index.cache import Track, cached_index, has_index
from ..index.store import Store, write_store


def read_passages(path: Path) -> Iterator[str]:
    """Each passage's title and text, in the order of the file."""
    record = None
    for record in files.read_records(path):
        yield record.text("contents")
    if record is None:
        raise UserError(f"{path} holds no passages. Copy it again.")


def is_indexed(path: Path) -> bool:
    """Whether the passages are stored already, so that the file need not be read."""
    return has_index("searchqa-passages", [path])


def open_passages(path: Path) -> Store:
    def build(folder: Path, track: Track) -> None:
        write_store(track(read_passages(path)), folder)

    return Store(cached_index("searchqa-passages", [path], build))


class BM25Retriever:
    """Lucene's ranking, over an index that is built on first use."""

    def __init__(self, corpus: Path) -> None:
        self._corpus = corpus
        self._passages = open_passages(corpus)
        self._index = bm25.Index(cached_index("searchqa-bm25", [corpus], self._build))

    def _build(self, folder: Path, track: Track) -> None:
        rows = track(range(len(self._passages)))
        bm25.build_index((self._passages[row] for row in rows), folder)

    def search(self, queries: Sequence[str], k: int) -> list[list[str]]:
        rankings = (self._index.search(query, k) for query in queries)
        return [[self._passages[row] for row, _ in ranking] for ranking in rankings]

    def describe(self) -> dict[str, Any]:
        return {"retriever": "bm25", "corpus": self._corpus.name, "passages": len(self._passages)}
