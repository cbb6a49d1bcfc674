"""Dense retrieval with E5: exact inner products over a memory-mapped matrix."""

import hashlib
import itertools
import logging
import struct
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from uniopsd.errors import UserError

from ..index.cache import Track, cached_index
from ..index.store import damaged, map_array
from .corpus import open_passages
from .layout import DENSE_INDEX

MAX_TOKENS = 256

_BATCH_PASSAGES = 16
_BLOCK_ROWS = 2**13
_SPARE_CANDIDATES = 16
# FAISS's flat index: kind, width, rows, two unused words, trained, metric, number of floats.
_HEADER = struct.Struct("<4siq16x?iQ")
_log = logging.getLogger(__name__)


def map_flat_index(path: Path) -> np.ndarray:
    """The [rows, width] matrix of a FAISS IndexFlatIP file, read from disk as it is used."""
    try:
        with path.open("rb") as stream:
            header = stream.read(_HEADER.size)
    except OSError as error:
        raise UserError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    kind, width, rows, _, _, floats = _HEADER.unpack(header.ljust(_HEADER.size, b"\0"))
    if kind != b"IxFI" or min(width, rows) <= 0 or floats != rows * width:
        raise UserError(f"{path} is not a flat inner-product FAISS index. Fetch it again.")
    found = path.stat().st_size
    expected = _HEADER.size + 4 * floats
    if found != expected:
        raise UserError(
            f"{path} has {found:,} bytes, not the {expected:,} that its header gives. "
            "It must be all of part_aa followed by all of part_ab."
        )
    return np.asarray(np.memmap(path, "<f4", "r", _HEADER.size, (rows, width)))


def clusters_for(rows: int) -> int:
    """Of the approximate index. FAISS wants at least 39 vectors to place each."""
    return max(min(int(4 * rows**0.5), rows // 39), 1)


def costs(rows: int, width: int, probes: int = 64) -> str:
    """What the user chooses between."""
    compact = rows * (width + 8)
    searched = min(probes / clusters_for(rows), 1)
    return (
        f"env.retriever=dense reads all {4 * rows * width / 1e9:.3g} GB of vectors for each batch "
        f"of searches. env.retriever=approximate builds an index of {compact / 1e9:.3g} GB once, "
        f"reads about {searched * compact / 1e6:.3g} MB of it a search, and can miss passages."
    )


def rescored(vectors: np.ndarray, queries: np.ndarray, rows: np.ndarray, k: int) -> list[list[int]]:
    """The `k` best of each query's rows, without BLAS, whose rounding depends on the batch."""
    exact = (vectors[rows].astype(np.float64) * queries[:, None]).sum(-1)
    return np.take_along_axis(rows, np.lexsort((rows, -exact))[:, :k], 1).tolist()


def nearest(vectors: np.ndarray, queries: np.ndarray, k: int) -> list[list[int]]:
    """For each of [query, width], the `k` best rows of [row, width], in one pass over them."""
    rows = np.empty((len(queries), 0), int)
    scores = np.empty((len(queries), 0), np.float32)
    for start in range(0, len(vectors), _BLOCK_ROWS):
        # FAISS's header leaves the floats unaligned, and BLAS needs them aligned.
        block = np.require(vectors[start : start + _BLOCK_ROWS], requirements="A")
        scores = np.hstack([scores, queries @ block.T])
        rows = np.hstack([rows, np.tile(np.arange(start, start + len(block)), (len(queries), 1))])
        kept = min(k + _SPARE_CANDIDATES, scores.shape[1])
        best = np.argpartition(scores, -kept, axis=1)[:, -kept:]
        rows = np.take_along_axis(rows, best, 1)
        scores = np.take_along_axis(scores, best, 1)
    return rescored(vectors, queries, rows, k)


class Encoder:
    """E5's embedding: the mean of the last hidden states, at unit length."""

    def __init__(self, name: str) -> None:
        try:
            import torch  # noqa: F401
            import transformers
        except ImportError:
            raise UserError("Dense retrieval needs PyTorch. Install the `dense` extra.") from None
        try:
            self._tokenizer = transformers.AutoTokenizer.from_pretrained(
                name, trust_remote_code=False
            )
            self._model = transformers.AutoModel.from_pretrained(
                name, trust_remote_code=False, use_safetensors=True, dtype="float32"
            )
        except (OSError, ValueError) as error:
            raise UserError(
                f"Cannot load the encoder '{name}' ({str(error).splitlines()[0]}). "
                "Set env.encoder to a hub id or a folder with safetensors weights."
            ) from None
        self._model.eval().requires_grad_(False)
        self.width: int = self._model.config.hidden_size

    def __call__(self, prefix: str, texts: Sequence[str]) -> np.ndarray:
        marked = [f"{prefix}: {text}".encode(errors="replace").decode() for text in texts]
        batch = self._tokenizer(
            marked, max_length=MAX_TOKENS, truncation=True, padding=True, return_tensors="pt"
        )
        states = self._model(**batch).last_hidden_state * batch["attention_mask"][..., None]
        sums = states.sum(1).numpy()
        return sums / np.linalg.norm(sums, axis=1, keepdims=True)


class DenseRetriever:
    """Uses `e5_Flat.index` if it lies beside the corpus, and otherwise embeds the corpus once."""

    def __init__(self, corpus: Path, encoder: str, probes: int = 64) -> None:
        self._corpus = corpus
        self._name = encoder
        self._encode = Encoder(encoder)
        self._passages = open_passages(corpus)
        self._flat = corpus.with_name(DENSE_INDEX)
        shape = len(self._passages), self._encode.width
        _log.info("%s", costs(*shape, probes))
        self._vectors = self._given(shape) if self._flat.exists() else self._built(shape)

    def _given(self, shape: tuple[int, int]) -> np.ndarray:
        vectors = map_flat_index(self._flat)
        if vectors.shape != shape:
            raise UserError(
                f"{self._flat} has {len(vectors):,} vectors of width {vectors.shape[1]}, but "
                f"{self._corpus.name} and {self._name} need {shape[0]:,} of width {shape[1]}. "
                "Use the corpus and the env.encoder that it was made from, or move it away."
            )
        return vectors

    def _built(self, shape: tuple[int, int]) -> np.ndarray:
        key = hashlib.sha256(self._name.encode()).hexdigest()[:8]
        folder = cached_index(f"searchqa-e5-{key}", [self._corpus], self._build)
        vectors = map_array(folder / "vectors", "<f4")
        if vectors.size != shape[0] * shape[1]:
            raise damaged(folder)
        return vectors.reshape(shape)

    def _build(self, folder: Path, track: Track) -> None:
        passages = (self._passages[row] for row in track(range(len(self._passages))))
        with (folder / "vectors").open("wb") as stream:
            while batch := list(itertools.islice(passages, _BATCH_PASSAGES)):
                stream.write(self._encode("passage", batch).astype("<f4").tobytes())

    def search(self, queries: Sequence[str], k: int) -> list[list[str]]:
        # One at a time, so that a query's vector never depends on what it was batched with.
        vectors = np.concatenate([self._encode("query", [query]) for query in queries])
        return [[self._passages[row] for row in rows] for rows in self._nearest(vectors, k)]

    def _nearest(self, queries: np.ndarray, k: int) -> list[list[int]]:
        return nearest(self._vectors, queries, k)

    def describe(self) -> dict[str, Any]:
        return {
            "retriever": "dense",
            "encoder": self._name,
            "index": DENSE_INDEX if self._flat.exists() else "built from the corpus",
            "corpus": self._corpus.name,
            "passages": len(self._passages),
        }
