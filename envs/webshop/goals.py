"""The goals of a catalogue, numbered after one fixed shuffle."""

import array
import dataclasses
import itertools
import math
import random
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from uniopsd import files
from uniopsd.errors import UserError

from ..index import cache, store
from .catalogue import FORMAT, Catalogue
from .products import Product, read_by_asin

SHUFFLE_SEED = 233  # The original WebShop's.
TEST_GOALS = 500
NO_CAP = 1_000_000.0
MAX_GOALS = 2**27


@dataclasses.dataclass(frozen=True)
class Goal:
    """What to buy. An option is a (name, value) pair if synthetic, and free text if human."""

    row: int
    product: Product
    wish: str
    attributes: list[str]
    options: list[tuple[str, str] | str]
    price_cap: float

    @property
    def instruction(self) -> str:
        limit = f", and price lower than {self.price_cap:.2f} dollars"
        return (self.wish + (limit if self.price_cap < NO_CAP else "")).strip()


def price_cap(price: float, seed: str) -> float:
    """The larger of two draws from the next four multiples of ten."""
    candidates = [cap for cap in range(10, 1000, 10) if cap > price][:4]
    return float(max(random.Random(seed).sample(candidates, 2))) if candidates[1:] else NO_CAP


def _request(
    row: int, wish: str, attributes: list[str], cap: float, options: list[str] | None, goals: int
) -> dict[str, Any]:
    """An instruction. Without `options` it stands for a goal per combination of the product's."""
    fields = {"row": row, "wish": wish, "attributes": attributes, "price_cap": cap}
    return {**fields, "options": options, "goals": goals}


def _synthetic_requests(products: Iterator[Product]) -> Iterator[dict[str, Any]]:
    for row, product in enumerate(products):
        if product.instruction is not None:
            cap = price_cap(product.price, f"cap {product.asin}")
            goals = math.prod(map(len, product.options.values()))
            yield _request(
                row, product.instruction, product.instruction_attributes, cap, None, goals
            )


def _human_requests(products: Iterator[Product], path: Path) -> Iterator[dict[str, Any]]:
    by_asin = files.Record(read_by_asin(path), str(path))
    for row, product in enumerate(products):
        entries = by_asin.get(product.asin, list, "a list") if product.asin in by_asin.data else []
        for number, value in enumerate(entries):
            entry = files.as_record(value, f"{path}, entry {product.asin}")
            if attributes := entry.texts("instruction_attributes"):
                wish = entry.text("instruction").strip(".")
                cap = price_cap(product.price, f"cap {product.asin} {number}")
                yield _request(row, wish, attributes, cap, entry.texts("instruction_options"), 1)


def _build(catalogue: Catalogue, human: Path | None, folder: Path, track: cache.Track) -> None:
    products = track(catalogue[row] for row in range(len(catalogue)))
    requests = _human_requests(products, human) if human else _synthetic_requests(products)
    counts = [request["goals"] for request in store.write_through(requests, folder)]
    if not 0 < sum(counts) <= MAX_GOALS:
        listings, attributes = catalogue.sources
        raise UserError(
            f"{human or attributes} gives {'too many' if any(counts) else 'no'} goals for the "
            f"products of {listings}; 1 to {MAX_GOALS:,} are needed. Use matching files."
        )
    np.cumsum([0, *counts]).astype("<i8").tofile(folder / "starts")
    wishes = track(_all_wishes(store.Store(folder), catalogue))
    _shuffled(np.fromiter(map(hash, wishes), np.int64)).astype("<u4").tofile(folder / "order")


def _with_options(wish: str, options: Iterable[tuple[str, str]]) -> str:
    listed = ", and ".join([f"{name}: {value}" for name, value in options])
    return f"{wish} with {listed}" if listed else wish


def _all_wishes(requests: store.Store, catalogue: Catalogue) -> Iterator[str]:
    for request in map(requests.__getitem__, range(len(requests))):
        groups = catalogue[request["row"]].options if request["options"] is None else {}
        choices = ([(name, value) for value in groups[name]] for name in sorted(groups))
        for options in itertools.product(*choices):
            yield _with_options(request["wish"], options)


def _shuffled(wish_hashes: np.ndarray) -> np.ndarray:
    """The fixed order of the goals.

    Some goals are worded alike. So that none is both tested and trained on, those that fall among
    the test goals change places with the last goals whose wording is their own.
    """
    positions = array.array("I", range(len(wish_hashes)))
    random.Random(SHUFFLE_SEED).shuffle(positions)
    order = np.asarray(positions)
    ascending = np.sort(wish_hashes)
    uses = ascending.searchsorted(wish_hashes, "right") - ascending.searchsorted(wish_hashes)
    repeated = (uses > 1)[order]
    spare = np.flatnonzero(~repeated[TEST_GOALS:])[::-1] + TEST_GOALS
    for leaving, entering in zip(np.flatnonzero(repeated[:TEST_GOALS]), spare, strict=False):
        order[[leaving, entering]] = order[[entering, leaving]]
    return order


def _combination(options: dict[str, list[str]], number: int) -> list[tuple[str, str]]:
    """One value per group, with names sorted and the last varying fastest."""
    pairs = []
    for name in sorted(options, reverse=True):
        number, choice = divmod(number, len(options[name]))
        pairs.append((name, options[name][choice]))
    return pairs[::-1]


class Goals:
    """Goals by number: those of the `human` instructions file, or else the synthetic ones.

    The full catalogue has millions, so each is put together when it is asked for.
    """

    def __init__(self, catalogue: Catalogue, human: Path | None = None) -> None:
        self.catalogue = catalogue
        folder = cache.cached_index(
            "webshop-goals",
            [*catalogue.sources, *([human] if human else [])],
            lambda folder, track: _build(catalogue, human, folder, track),
            FORMAT,
        )
        self._requests = store.Store(folder)
        self._starts = store.map_array(folder / "starts", "<i8")
        self._order = store.map_array(folder / "order", "<u4")
        if len(self._starts) != len(self._requests) + 1 or self._starts[-1] != len(self._order):
            raise store.damaged(folder)

    def __len__(self) -> int:
        return len(self._order)

    def __getitem__(self, number: int) -> Goal:
        position = int(self._order[number])
        at = int(self._starts.searchsorted(position, side="right")) - 1
        request = self._requests[at]
        product = self.catalogue[request["row"]]
        wish = request["wish"]
        options = request["options"]
        if options is None:
            options = _combination(product.options, position - int(self._starts[at]))
            wish = _with_options(wish, options)
        return Goal(
            request["row"], product, wish, request["attributes"], options, request["price_cap"]
        )
