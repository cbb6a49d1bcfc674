"""Lucene's BM25 over memory-mapped postings, built in a stream.

A term is known by a 64-bit hash, so no vocabulary is held in memory. Postings are spilled to one
file per leading byte of that hash, and each file is then sorted alone.
"""

import collections
import functools
import hashlib
import math
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from .analysis import analyse
from .store import damaged, map_array

K1, B = np.float32(0.9), np.float32(0.4)

_BLOCK_BYTES = 2**23
_BUCKETS = 256
_HASH = np.dtype("<u8")
_SPILLED = np.dtype([("term", _HASH), ("row", "<u4"), ("count", "<u2")])
_FILES = {"terms": "<u8", "term_ends": "<i8", "rows": "<u4", "divisors": "<f4", "lengths": "<u4"}
# Scores are compared in float32, so pruning spares whatever might round to a tie.
_TIE_MARGIN = 1 - 1e-6


@functools.lru_cache(maxsize=2**19)
def _word_hashes(word: str) -> bytes:
    return b"".join(
        hashlib.blake2b(term.encode(), digest_size=8).digest() for term in analyse(word)
    )


def _hashes(text: str) -> bytes:
    """Eight bytes per term. No term spans a space, so each word is analysed once."""
    return b"".join(map(_word_hashes, text.split(" ")))


def quantised(lengths: np.ndarray) -> np.ndarray:
    """Lengths as Lucene's one byte holds them: four significant bits of what exceeds 24."""
    excess = np.maximum(lengths.astype(np.int64) - 24, 0)
    dropped = np.maximum(np.frexp(excess)[1] - 4, 0)
    return lengths - excess + (excess >> dropped << dropped)


def _run_ends(values: np.ndarray) -> np.ndarray:
    """Where each run of equal values ends, exclusively."""
    return np.flatnonzero(np.append(values[1:] != values[:-1], len(values) > 0)) + 1


def _blocks(texts: Iterable[str]) -> Iterator[list[bytes]]:
    block = []
    size = 0
    for text in texts:
        block.append(_hashes(text))
        size += len(block[-1]) + _HASH.itemsize
        if size >= _BLOCK_BYTES:
            yield block
            block = []
            size = 0
    yield block


def _append(path: Path, values: np.ndarray) -> None:
    with path.open("ab") as stream:
        stream.write(values.astype(_FILES.get(path.name, _SPILLED), copy=False).data)


def _spill(block: list[bytes], first_row: int, folder: Path) -> None:
    """Appends the postings of consecutive texts to their buckets, by term and then row."""
    lengths = np.array([len(hashes) // _HASH.itemsize for hashes in block], np.int64)
    _append(folder / "lengths", lengths)
    terms, numbers = np.unique(np.frombuffer(b"".join(block), _HASH), return_inverse=True)
    rows = np.repeat(np.arange(len(block)) + first_row, lengths)
    pairs, counts = np.unique(numbers << 32 | rows, return_counts=True)
    postings = np.empty(len(pairs), _SPILLED)
    postings["term"] = terms[pairs >> 32]
    postings["row"] = pairs & 0xFFFFFFFF
    postings["count"] = np.minimum(counts, 0xFFFF)
    borders = np.searchsorted(postings["term"] >> 56, np.arange(1, _BUCKETS, dtype=_HASH))
    for bucket, part in enumerate(np.split(postings, borders)):
        _append(folder / f"bucket{bucket}", part)


def _inverse_norms(lengths: np.ndarray) -> np.ndarray:
    # Lucene leaves texts without terms out of its statistics.
    mean = np.float32((lengths.sum() or 1) / (np.count_nonzero(lengths) or 1))
    by_length = quantised(np.arange(lengths.max(initial=0) + 1)).astype(np.float32)
    return (1 / (K1 * (1 - B + B * by_length / mean)))[lengths]


def _merge(folder: Path) -> None:
    inverse_norms = _inverse_norms(map_array(folder / "lengths", _FILES["lengths"]))
    written = 0
    for bucket in range(_BUCKETS):
        postings = np.fromfile(folder / f"bucket{bucket}", _SPILLED)
        (folder / f"bucket{bucket}").unlink()
        order = np.argsort(postings["term"], kind="stable")
        terms, rows, counts = (postings[field][order] for field in ("term", "row", "count"))
        ends = _run_ends(terms)
        _append(folder / "terms", terms[ends - 1])
        _append(folder / "term_ends", ends + written)
        _append(folder / "rows", rows)
        _append(folder / "divisors", 1 + counts * inverse_norms[rows])
        written += len(rows)


def build_index(texts: Iterable[str], folder: Path) -> int:
    """Indexes `texts` in `folder`, the first as row 0, and counts them."""
    folder.mkdir(parents=True, exist_ok=True)
    for name in [*_FILES, *(f"bucket{bucket}" for bucket in range(_BUCKETS))]:
        (folder / name).unlink(missing_ok=True)
    count = 0
    for block in _blocks(texts):
        _spill(block, count, folder)
        count += len(block)
    _word_hashes.cache_clear()
    _merge(folder)
    return count


def _united(
    rows: np.ndarray, scores: np.ndarray, more_rows: np.ndarray, more_scores: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The sum of two sparse vectors whose rows ascend."""
    rows = np.concatenate([rows, more_rows])
    order = np.argsort(rows, kind="stable")
    rows = rows[order]
    starts = np.append(0, _run_ends(rows)[:-1])
    return rows[starts], np.add.reduceat(np.concatenate([scores, more_scores])[order], starts)


def _kth_best(scores: np.ndarray, k: int) -> float:
    return np.partition(scores, -k)[-k] if len(scores) >= k else 0.0


class Index:
    """The index in `folder`. Equal scores go by row, or by `tie_ranks[row]`."""

    def __init__(self, folder: Path, tie_ranks: np.ndarray | None = None) -> None:
        self._terms, self._ends, self._rows, self._divisors, lengths = (
            map_array(folder / name, dtype) for name, dtype in _FILES.items()
        )
        postings = {len(self._rows), len(self._divisors), self._ends[-1:].sum()}
        if len(self._terms) != len(self._ends) or len(postings) > 1:
            raise damaged(folder)
        self._size = len(lengths)
        self._with_terms = np.count_nonzero(lengths)
        self._tie_ranks = tie_ranks

    def __len__(self) -> int:
        return self._size

    def search(self, query: str, k: int) -> list[tuple[int, float]]:
        """The best `k` (row, score) pairs among the texts that share a term with `query`."""
        if k <= 0:
            return []
        rows, scores = self._contenders(query, k)
        scores = scores.astype(np.float32)
        leading = scores >= _kth_best(scores, k)
        rows = rows[leading]
        scores = scores[leading]
        ranks = rows if self._tie_ranks is None else self._tie_ranks[rows]
        best = np.lexsort((ranks, -scores))[:k]
        return list(zip(rows[best].tolist(), scores[best].tolist(), strict=True))

    def _weighted_postings(self, query: str) -> Iterator[tuple[np.float32, slice]]:
        for term, repeats in collections.Counter(np.frombuffer(_hashes(query), _HASH)).items():
            at = self._terms.searchsorted(term)
            if at < len(self._terms) and self._terms[at] == term:
                start = int(self._ends[at - 1]) if at else 0
                end = int(self._ends[at])
                idf = math.log(1 + (self._with_terms - (end - start) + 0.5) / (end - start + 0.5))
                yield repeats * np.float32(idf), slice(start, end)

    def _contenders(self, query: str, k: int) -> tuple[np.ndarray, np.ndarray]:
        """Rows that include the best `k`, with their scores (the MaxScore method).

        A term adds less than its weight. Once the remaining terms cannot lift a new row among the
        best, their long postings are only probed for the rows that are still in the race.
        """
        terms = sorted(self._weighted_postings(query), key=lambda term: -term[0])
        remaining = sum(float(weight) for weight, _ in terms)
        rows = np.empty(0, self._rows.dtype)
        scores = np.empty(0)
        for weight, span in terms:
            holders = self._rows[span]
            divisors = self._divisors[span]
            needed = _kth_best(scores, k) * _TIE_MARGIN - remaining
            if needed <= 0:
                rows, scores = _united(rows, scores, holders, weight - weight / divisors)
            else:
                racing = scores >= needed
                rows = rows[racing]
                scores = scores[racing]
                at = np.minimum(holders.searchsorted(rows), len(holders) - 1)
                scores += (holders[at] == rows) * (weight - weight / divisors[at])
            remaining -= float(weight)
        return rows, scores
