"""A scripted buyer who knows the goal, for demonstrations and for checking the shop."""

import itertools

from . import pages
from .catalogue import Catalogue
from .goals import Goal
from .products import Product
from .score import options_met


def best_choices(goal: Goal, product: Product) -> list[str]:
    """Option values that meet as many of the goal's options as any can, the named ones first."""
    named = [option if isinstance(option, str) else option[1] for option in goal.options]
    group_of = product.group_of_value()
    groups: dict[str, dict[frozenset[int], str]] = {name: {} for name in product.options}
    for value in sorted(group_of, key=lambda value: value not in named):
        clickable = pages.parse_command(f"click[{value}]") == ("click", value)
        met = options_met(goal, value)
        if clickable and met:
            groups[group_of[value]].setdefault(met, value)
    combinations = itertools.product(*(group.items() for group in groups.values() if group))
    best = max(combinations, key=lambda picks: len({n for met, _ in picks for n in met}))
    return [value for _, value in best]


def _query(goal: Goal, catalogue: Catalogue) -> str:
    """The instruction if that shows the product on page 1, since a learner can copy it."""
    ranks = {}
    for text in (goal.wish, goal.product.title, goal.product.indexed_text()):
        query = " ".join(text.lower().translate(dict.fromkeys(b"[]<>", " ")).split())
        hits = catalogue.search(query)
        ranks[query] = hits.index(goal.row) if goal.row in hits else len(catalogue)
        if goal.row in hits[: pages.PAGE_SIZE]:
            return query
    return min(ranks, key=ranks.__getitem__)


def next_action(goal: Goal, page: pages.Page, catalogue: Catalogue) -> str:
    """The buyer's move on any page, however it was reached."""
    match page:
        case pages.Results(hits=hits, number=number) if goal.row in hits:
            wanted = hits.index(goal.row) // pages.PAGE_SIZE + 1
            turn = pages.NEXT if wanted > number else pages.PREVIOUS
            target = goal.product.asin if wanted == number else turn
        case pages.Item(product=product, choices=choices) if product.asin == goal.product.asin:
            missing = (
                value for value in best_choices(goal, product) if value not in choices.values()
            )
            target = next(missing, pages.BUY)
        case pages.Details(item=item) if item.product.asin == goal.product.asin:
            target = pages.PREVIOUS
        case pages.Start():
            return f"search[{_query(goal, catalogue)}]"
        case _:
            target = pages.BACK
    return f"click[{target.lower()}]"
