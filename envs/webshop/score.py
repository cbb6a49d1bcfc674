"""The score of a purchase: type x (attributes + options + price) / (their number)."""

from collections.abc import Collection

from rapidfuzz import fuzz, utils

from .goals import Goal
from .nouns import Nouns
from .products import Product

COLOURS = (  # noqa: SIM905
    "alabaster apricot aqua ash asphalt azure banana beige black blue blush bordeaux bronze brown "
    "burgundy camel camo caramel champagne charcoal cheetah chestnut chocolate christmas coffee "
    "cognac copper coral cranberry cream crystal dark denim eggplant elephant espresso fuchsia "
    "gold granite grape graphite grass gray green grey heather indigo ivory ivy khaki lavender "
    "lemon leopard light lilac lime magenta maroon mauve merlot midnight mint mocha multicolor "
    "mushroom mustard natural navy nude olive orange peach pewter pink plum purple rainbow red "
    "rose royal rust sand sapphire seashell silver skull slate steel stone stonewash sunflower tan "
    "taupe teal tiger turquoise violet walnut wheat white wine yellow"
).split()

_WITHOUT_LATIN_1 = dict.fromkeys(range(128, 256))


def matches(first: str, second: str) -> bool:
    """Whether the token-set ratio, as the `thefuzz` package computes it, is above 85."""
    cleaned = (utils.default_process(text.translate(_WITHOUT_LATIN_1)) for text in (first, second))
    return round(fuzz.token_set_ratio(*cleaned)) > 85


def _plain_colour(value: str) -> str:
    return next((colour for colour in COLOURS if colour in value), value)


def _wanted(option: tuple[str, str] | str) -> str:
    if isinstance(option, str):
        return _plain_colour(option)
    # WebShop compares the printed pair, and does not reduce its colour as it does the shopper's.
    return option[1] if option[1] in COLOURS else str(option)


def options_met(goal: Goal, value: str) -> frozenset[int]:
    """The positions of the goal's options that choosing `value` satisfies."""
    chosen = _plain_colour(value)
    return frozenset(n for n, option in enumerate(goal.options) if matches(chosen, _wanted(option)))


def attributes_met(goal: Goal, product: Product) -> int:
    texts = [product.title.lower(), " ".join(product.bullets).lower(), product.description.lower()]
    return sum(
        any(wanted in text for text in texts)
        or any(matches(attribute, wanted) for attribute in product.attributes)
        for wanted in goal.attributes
    )


def _segments(product: Product) -> set[str]:
    return {segment.strip() for segment in product.category_path.split("›")}


def type_factor(wanted: Product, bought: Product, nouns: Nouns) -> float:
    """How far `bought` is the kind of thing that was wanted: 0, 0.1, 0.5 or 1."""
    if bought.asin == wanted.asin:  # So that no tagger can change the right product's score.
        return 1.0
    wanted_nouns = nouns(wanted.title)
    shared = len(set(wanted_nouns) & set(nouns(bought.title)))
    overlap = shared / len(wanted_nouns) if wanted_nouns else 0.2
    if overlap < 0.1:
        return 0.1 if overlap else 0.0
    related = bought.query == wanted.query or len(_segments(bought) & _segments(wanted)) >= 2
    return 1.0 if overlap > 0.2 or related else 0.5


def score(goal: Goal, product: Product, chosen: Collection[str], nouns: Nouns) -> float:
    """The score, from 0 to 1, of buying `product` with the option values `chosen`."""
    options = {position for value in chosen for position in options_met(goal, value)}
    met = attributes_met(goal, product) + len(options) + (product.price <= goal.price_cap)
    share = met / (len(goal.attributes) + len(goal.options) + 1)
    return share * type_factor(goal.product, product, nouns)
