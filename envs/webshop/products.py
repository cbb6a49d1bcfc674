"""Reads WebShop's product and attribute files."""

import dataclasses
import math
import random
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from uniopsd import files
from uniopsd.errors import UserError

MAX_ASIN_CHARS = 10
DEFAULT_PRICE = 100.0


@dataclasses.dataclass(frozen=True)
class Product:
    """A listing. `price` is hidden from the shopper, who sees `price_label`."""

    asin: str
    title: str
    description: str
    bullets: list[str]
    options: dict[str, list[str]]
    price: float
    price_label: str
    category: str
    category_path: str
    query: str
    attributes: list[str]
    instruction: str | None
    instruction_attributes: list[str]

    def indexed_text(self) -> str:
        groups = (f"{name}: {', '.join(values)}" for name, values in self.options.items())
        parts = [self.title, self.description, *self.bullets[:1], ", and ".join(groups)]
        return " ".join(parts).lower()

    def group_of_value(self) -> dict[str, str]:
        """Each option value once, with the group that a click on it sets: the last to list it."""
        return {value: name for name, values in self.options.items() for value in values}


def read_by_asin(path: Path) -> dict[str, Any]:
    """A file that maps ASINs to their annotations."""
    entries = files.read_json(path)
    if not isinstance(entries, dict):
        raise UserError(f"{path} must hold one JSON object, keyed by ASIN. Check the file.")
    return entries


def read_products(listings: Path, attributes: Path) -> Iterator[Product]:
    """Streams the products in file order, without the ASINs that WebShop skips."""
    annotations = read_by_asin(attributes)
    seen: set[str] = set()
    for listing in files.read_records(listings):
        asin = listing.identifier("asin")
        if asin != "nan" and len(asin) <= MAX_ASIN_CHARS and asin not in seen:
            seen.add(asin)
            notes = files.as_record(annotations.pop(asin, {}), f"{attributes}, entry {asin}")
            yield _product(asin, listing, notes)
    if not seen:
        raise UserError(f"{listings} holds no products. Delete it and run `uniopsd prepare`.")


def _product(asin: str, listing: files.Record, notes: files.Record) -> Product:
    prices = _prices(listing)
    instruction = None if notes.data.get("instruction") is None else notes.text("instruction")
    return Product(
        asin=asin,
        title=listing.text("name"),
        description=listing.text("full_description"),
        bullets=_bullets(listing),
        options=_options(listing),
        price=random.Random(f"price {asin}").uniform(*prices) if prices[1:] else prices[0],
        price_label=" to ".join(f"${price}" for price in prices),
        category=listing.text("category"),
        category_path=listing.text("product_category"),
        query=listing.text("query").lower().strip(),
        attributes=notes.texts("attributes") if "attributes" in notes.data else ["DUMMY_ATTR"],
        instruction=instruction,
        instruction_attributes=[] if instruction is None else notes.texts("instruction_attributes"),
    )


def _bullets(listing: files.Record) -> list[str]:
    bullets = listing.get("small_description", str | list, "a string or a list of strings")
    return [bullets] if isinstance(bullets, str) else listing.texts("small_description")


def _prices(listing: files.Record) -> list[float]:
    """One price, or the ends of a range."""
    if not listing.data.get("pricing"):
        return [DEFAULT_PRICE]
    text = listing.get("pricing", str, 'a string such as "$9.99"')
    try:
        prices = [float(re.sub(r"[^\d.]", "", piece)) for piece in text.split("$")[1:3]]
    except ValueError:
        prices = []
    if not prices or not all(map(math.isfinite, prices)):
        raise listing.error("pricing", f'must be like "$9.99" or "$5 - $8", not {text[:60]!r}')
    return prices


def _options(listing: files.Record) -> dict[str, list[str]]:
    field = "customization_options"
    if field in listing.data and not listing.data[field]:
        return {}
    groups = files.Record(listing.get(field, dict, "an object"), f"{listing.where}, in '{field}'")
    return {
        name.lower(): [
            files.as_record(choice, groups.where).text("value").strip().replace("/", " | ").lower()
            for choice in groups.get(name, list, "a list or null")
        ]
        for name, choices in groups.data.items()
        if choices is not None
    }
