"""The products on disk, and the search over them."""

import functools
import hashlib
import random
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from ..index import bm25, cache, store
from .products import MAX_ASIN_CHARS, Product, read_products

FORMAT = 1
MAX_HITS = 50

_KEYS = np.dtype([("asin", f"<U{MAX_ASIN_CHARS}"), ("category", "<i8"), ("query", "<i8")])


def _digest(text: str) -> int:
    digest = hashlib.blake2b(text.encode(errors="surrogatepass"), digest_size=8).digest()
    return int.from_bytes(digest, signed=True)


def _build(listings: Path, attributes: Path, folder: Path, track: cache.Track) -> None:
    def texts() -> Iterator[str]:
        records = map(vars, track(read_products(listings, attributes)))
        with (folder / "keys").open("wb") as keys:
            for record in store.write_through(records, folder):
                product = Product(**record)
                key = (product.asin, _digest(product.category), _digest(product.query))
                keys.write(np.array(key, _KEYS).tobytes())
                yield product.indexed_text()

    bm25.build_index(texts(), folder)


class Catalogue:
    """The products of a listings file by row, indexed on first use and then memory-mapped."""

    def __init__(self, listings: Path, attributes: Path) -> None:
        self.sources = [listings, attributes]
        build = functools.partial(_build, listings, attributes)
        self.folder = cache.cached_index("webshop-products", self.sources, build, FORMAT)
        self._store = store.Store(self.folder)
        self._keys = store.map_array(self.folder / "keys", _KEYS)
        self._index = bm25.Index(self.folder, tie_ranks=self._keys["asin"])
        if not len(self._store) == len(self._keys) == len(self._index):
            raise store.damaged(self.folder)

    def __len__(self) -> int:
        return len(self._store)

    def __getitem__(self, row: int) -> Product:
        return Product(**self._store[row])

    def search(self, query: str, seed: str = "") -> Sequence[int]:
        """The rows that `query` finds, best first. `seed` fixes the draw of a `<r>` query."""
        first, _, rest = query.partition(" ")
        match first:
            case "<r>":
                return random.Random(seed).sample(range(len(self)), min(MAX_HITS, len(self)))
            case "<c>":
                return self._having("category", rest.partition(" ")[0])
            case "<q>":
                return self._having("query", rest)
            case "<a>":
                return []
        return [row for row, _ in self._index.search(query, MAX_HITS)]

    def _having(self, field: str, value: str) -> list[int]:
        return np.flatnonzero(self._keys[field] == _digest(value.strip())).tolist()
