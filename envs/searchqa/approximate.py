"""Dense retrieval through a FAISS index: clusters of 8-bit vectors, of which a search reads few."""

import hashlib
import json
import logging
from pathlib import Path
from typing import Any

import numpy as np

from uniopsd import files
from uniopsd.errors import UserError

from ..index.cache import Track, cached_index
from ..index.store import damaged
from .dense import DenseRetriever, clusters_for, nearest, rescored

_PLACING_ROWS = 39  # for each cluster
_BLOCK_ROWS = 2**16
_CANDIDATES = 32  # beyond those asked for; all are scored again exactly
_RECALL_QUERIES, _RECALL_TOP, _RECALL_WORDS = 200, 3, 12
_log = logging.getLogger(__name__)


def _faiss() -> Any:
    try:
        import faiss
    except ImportError:
        raise UserError("env.retriever=approximate needs the `faiss` extra. Install it.") from None
    return faiss


class ApproximateRetriever(DenseRetriever):
    """The index is mapped from disk, so a host's workers share one copy."""

    def __init__(self, corpus: Path, encoder: str, probes: int) -> None:
        faiss = _faiss()
        super().__init__(corpus, encoder, probes)
        sources = [corpus, self._flat] if self._flat.exists() else [corpus]
        key = hashlib.sha256(encoder.encode()).hexdigest()[:8]
        self._folder = cached_index(f"searchqa-faiss-{key}", sources, self._cluster)
        try:
            self._index = faiss.read_index(str(self._folder / "index"), faiss.IO_FLAG_MMAP)
        except RuntimeError:
            raise damaged(self._folder) from None
        self._index.nprobe = probes

    def _cluster(self, folder: Path, track: Track) -> None:
        """Also keeps the exact answers to some queries, by which recall is judged."""
        faiss = _faiss()
        rows, width = self._vectors.shape
        random = np.random.RandomState(0)

        def some_rows(count: int) -> np.ndarray:
            return np.sort(random.choice(rows, min(count, rows), replace=False))

        index = faiss.index_factory(
            width, f"IVF{clusters_for(rows)},SQ8", faiss.METRIC_INNER_PRODUCT
        )
        index.train(self._vectors[some_rows(_PLACING_ROWS * clusters_for(rows))])
        for start in track(range(0, rows, _BLOCK_ROWS)):
            index.add(np.array(self._vectors[start : start + _BLOCK_ROWS]))
        try:
            faiss.write_index(index, str(folder / "index"))
        except RuntimeError as error:
            raise OSError(0, str(error).rpartition("(")[2].rstrip(") ")) from None
        texts = (self._passages[row].split()[:_RECALL_WORDS] for row in some_rows(_RECALL_QUERIES))
        queries = np.concatenate([self._encode("query", [" ".join(words)]) for words in texts])
        known = {"queries": queries.tolist(), "exact": nearest(self._vectors, queries, _RECALL_TOP)}
        (folder / "exact.json").write_text(json.dumps(known))

    def _nearest(self, queries: np.ndarray, k: int) -> list[list[int]]:
        found = []
        for query in queries[:, None]:  # Alone, so that no result depends on its batch.
            rows = self._index.search(query, k + _CANDIDATES)[1]
            found += rescored(self._vectors, query, rows[rows >= 0][None], k)
        return found

    def describe(self) -> dict[str, Any]:
        known = files.read_json(self._folder / "exact.json")
        found = self._nearest(np.array(known["queries"], np.float32), _RECALL_TOP)
        pairs = zip(found, known["exact"], strict=True)
        recalls = [len({*rows} & {*exact}) / len(exact) for rows, exact in pairs]
        recall = round(float(np.mean(recalls)), 3)
        _log.info(
            "The approximate index finds %.1f%% of the exact top %d, for the opening words of %d "
            "passages. Raise env.probes for more.",
            *(100 * recall, _RECALL_TOP, len(found)),
        )
        own = {"retriever": "approximate", "probes": self._index.nprobe, "recall": recall}
        return super().describe() | own
