"""The shop's pages. Each lists its text, and the page that each click leads to."""

import dataclasses
from collections.abc import Iterable, Sequence

from .catalogue import Catalogue
from .products import Product

PAGE_SIZE = 10
BACK, PREVIOUS, NEXT, BUY = "Back to Search", "< Prev", "Next >", "Buy Now"
DETAILS = ("Description", "Features", "Reviews")


def parse_command(action: str) -> tuple[str, str] | None:
    """The verb and lower-cased argument of `search[...]` or `click[...]`, else None."""
    verb, _, argument = action.partition("\n")[0].rpartition("]")[0].rpartition("[")
    return (verb, argument.lower()) if argument and verb in ("search", "click") else None


def _shown(texts: Iterable[str]) -> list[str]:
    """What remains of `texts` in WebShop's HTML, whose reader drops blank lines but not spaces."""
    shown = []
    for text in texts:
        is_blank_line = "\n" in text and not text.strip(" \t\n\r\f")
        if text and not is_blank_line:
            shown.append(text.strip())
    return shown


@dataclasses.dataclass(frozen=True)
class Start:
    def pieces(self) -> list[str]:
        return ["Search"]

    def links(self) -> dict[str, "Page"]:
        return {"search": self}


@dataclasses.dataclass(frozen=True)
class Results:
    catalogue: Catalogue
    hits: Sequence[int]
    number: int = 1

    def pieces(self) -> list[str]:
        heading = f"Page {self.number} (Total results: {len(self.hits)})"
        listed = []
        for product in self._products():
            listed += [product.asin, product.title, product.price_label]
        return [BACK, heading, *self._turns(), *_shown(listed)]

    def links(self) -> dict[str, "Page"]:
        items = {product.asin: Item(product, self) for product in self._products()}
        return _lowered({BACK: Start(), **self._turns(), **items})

    def _products(self) -> list[Product]:
        end = self.number * PAGE_SIZE
        return [self.catalogue[row] for row in self.hits[end - PAGE_SIZE : end]]

    def _turns(self) -> dict[str, "Page"]:
        numbers = {PREVIOUS: self.number - 1, NEXT: self.number + 1}
        return {name: dataclasses.replace(self, number=n) for name, n in numbers.items() if n}


@dataclasses.dataclass(frozen=True)
class Item:
    product: Product
    results: Results
    choices: dict[str, str] = dataclasses.field(default_factory=dict)

    def pieces(self) -> list[str]:
        product = self.product
        options = [text for name, values in product.options.items() for text in (name, *values)]
        facts = [product.title, f"Price: {product.price_label}", "Rating: N.A."]
        return [BACK, PREVIOUS, *_shown(options + facts), *DETAILS, BUY]

    def links(self) -> dict[str, "Page"]:
        details = {name: Details(self, name) for name in DETAILS}
        links = _lowered({BACK: Start(), PREVIOUS: self.results, **details, BUY: Receipt(self)})
        for value, group in self.product.group_of_value().items():
            links.setdefault(value, Item(self.product, self.results, self.choices | {group: value}))
        return links


@dataclasses.dataclass(frozen=True)
class Details:
    item: Item
    name: str

    def pieces(self) -> list[str]:
        product = self.item.product
        # The HTML has a space before each bullet, so that even an empty one shows.
        bullets = [f" {bullet}" for bullet in product.bullets]
        texts = {"Description": [product.description], "Features": bullets, "Reviews": []}
        return [BACK, PREVIOUS, *_shown(texts[self.name])]

    def links(self) -> dict[str, "Page"]:
        return _lowered({BACK: Start(), PREVIOUS: self.item})


@dataclasses.dataclass(frozen=True)
class Receipt:
    item: Item

    def pieces(self) -> list[str]:
        return ["Thank you for shopping with us!"]

    def links(self) -> dict[str, "Page"]:
        return {}


Page = Start | Results | Item | Details | Receipt


def _lowered(links: dict[str, Page]) -> dict[str, Page]:
    return {name.lower(): page for name, page in links.items()}


def observation(page: Page) -> str:
    """The page as the model reads it."""
    return " [SEP] ".join(f"'{piece}'" for piece in page.pieces())


def admissible(page: Page) -> list[str]:
    """The actions that the prompt offers. A search works on the other pages too."""
    search = ["search[<your query>]"] if isinstance(page, Start) else []
    return search + [f"click[{name}]" for name in page.links()]


def after(page: Page, action: str, catalogue: Catalogue, seed: str) -> Page:
    """The page that `action` leads to, which is `page` itself if it means nothing there."""
    match parse_command(action):
        case "search", query:
            return Results(catalogue, catalogue.search(query, seed))
        case "click", name:
            return page.links().get(name, page)
    return page
