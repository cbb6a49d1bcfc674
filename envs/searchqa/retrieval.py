"""Chooses the retriever, and gives all episodes of a process one batching cache in front of it."""

import collections
import dataclasses
import functools
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Protocol

from uniopsd.errors import UserError

from . import layout, protocol
from .approximate import ApproximateRetriever
from .corpus import BM25Retriever
from .dense import DenseRetriever
from .remote import PROTOCOLS, ServerRetriever

CACHED_QUERIES = 4096


class Retriever(Protocol):
    def search(self, queries: Sequence[str], k: int) -> list[list[str]]:
        """Up to `k` passages for each query, best first."""

    def describe(self) -> dict[str, Any]:
        """What a run records about this retriever, once it is known to work."""


@dataclasses.dataclass(frozen=True)
class Settings:
    data_dir: Path
    retriever: str
    url: str
    protocol: str
    encoder: str
    top_k: int
    concurrent: bool = False
    probes: int = 64

    def __post_init__(self) -> None:
        if not self.url and self.retriever not in ("bm25", "dense", "approximate"):
            raise UserError(f"env.retriever is '{self.retriever}'. Use bm25, dense or approximate.")
        if self.protocol not in ("auto", *PROTOCOLS):
            raise UserError(
                f"env.retriever_protocol is '{self.protocol}'. Use 'auto', 'search-r1' or 'sdar'."
            )


def _open_retriever(settings: Settings) -> Retriever:
    if settings.url:
        return ServerRetriever(settings.url, settings.protocol, settings.concurrent)
    corpus = layout.corpus_file(settings.data_dir)
    if corpus is None:
        raise UserError(
            f"Search-QA's corpus (wiki-18.jsonl.gz or corpus.jsonl) is not in {settings.data_dir}. "
            f"{layout.HOW_TO_GET} With env.retriever_url no corpus is needed."
        )
    if settings.retriever == "approximate":
        return ApproximateRetriever(corpus, os.path.expanduser(settings.encoder), settings.probes)
    if settings.retriever == "dense":
        return DenseRetriever(corpus, os.path.expanduser(settings.encoder))
    return BM25Retriever(corpus)


class Searcher:
    """Turns queries into observations, and remembers the most recently used."""

    def __init__(self, retriever: Retriever, top_k: int) -> None:
        self.retriever = retriever
        self._top_k = top_k
        self._recent: collections.OrderedDict[str, str] = collections.OrderedDict()

    def observe(self, queries: Iterable[str]) -> dict[str, str]:
        """Each query's observation. The new ones go to the retriever in one batch."""
        wanted = dict.fromkeys(queries)
        if new := [query for query in wanted if query not in self._recent]:
            found = self.retriever.search(new, self._top_k)
            self._recent.update(zip(new, map(protocol.observation, found), strict=True))
        for query in wanted:
            self._recent.move_to_end(query)
        # A batch stays whole, however large, until its steps have been taken.
        while new and len(self._recent) > max(CACHED_QUERIES, len(wanted)):
            self._recent.popitem(last=False)
        return {query: self._recent[query] for query in wanted}


@functools.lru_cache(maxsize=4)
def open_searcher(settings: Settings) -> Searcher:
    return Searcher(_open_retriever(settings), settings.top_k)
