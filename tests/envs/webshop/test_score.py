import dataclasses

import pytest
from hypothesis import given
from hypothesis import strategies as st
from thefuzz import fuzz

from uniopsd_envs.webshop.buyer import best_choices
from uniopsd_envs.webshop.goals import Goal
from uniopsd_envs.webshop.nouns import content_words
from uniopsd_envs.webshop.products import Product
from uniopsd_envs.webshop.score import matches, score, type_factor

SHIRT = Product(
    asin="A",
    title="Cotton Shirt",
    description="Machine Wash cold",
    bullets=["Long", "Sleeve"],
    options={"color": ["red", "black137", "dark red"], "size": ["large", "x-large", "s"]},
    price=20.0,
    price_label="$20.0",
    category="fashion",
    category_path="Clothing › Men › Shirts",
    query="shirts",
    attributes=["fit slim"],
    instruction=None,
    instruction_attributes=[],
)
GOAL = Goal(0, SHIRT, "", ["slim fit"], [("color", "red"), ("size", "s")], 30.0)


@pytest.mark.parametrize(
    ("changes", "chosen", "expected"),
    [
        ({}, ["red", "s"], 1),
        ({}, [], 2 / 4),
        ({}, ["dark red", "s"], 3 / 4),  # The first colour word is "dark".
        ({"price_cap": 20.0}, ["red", "s"], 1),
        ({"price_cap": 10.0}, ["red", "s"], 3 / 4),
        ({"attributes": ["cotton", "machine wash", "long sleeve", "wool"]}, ["red"], 5 / 7),
        ({"options": [("color", "black137")]}, ["black137"], 2 / 3),  # Only one side is reduced.
        ({"options": ["black137"]}, ["black137"], 1),  # A human goal's option is reduced too.
        ({"options": [("size", "x-large")]}, ["large"], 1),  # A subset of the words is a match.
        ({"options": [("size", "large")]}, ["x-large"], 2 / 3),  # 200 * 5 / 12 is 83.
    ],
)
def test_scores_worked_by_hand(changes, chosen, expected):
    goal = dataclasses.replace(GOAL, **changes)
    assert score(goal, SHIRT, chosen, content_words) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("wanted", "bought", "query", "path", "expected"),
    [
        ("a b", "c", "shirts", "", 0),
        ("a b c d e f g h i j j", "a", "shirts", "", 0.1),
        ("a b c d e f g h i j", "a", "other", "", 0.5),
        ("a b c d e", "a a", "other", "Men", 0.5),
        ("a b c d e", "a", "shirts", "", 1),
        ("a b c d e", "a", "other", "Shirts › Men", 1),
        ("a b c d", "a", "other", "", 1),
        ("", "a", "other", "", 0.5),
    ],
)
def test_type_factor(wanted, bought, query, path, expected):
    other = dataclasses.replace(SHIRT, asin="B", title=bought, query=query, category_path=path)
    goal = dataclasses.replace(GOAL, product=dataclasses.replace(SHIRT, title=wanted))
    assert score(goal, other, ["red", "s"], str.split) == expected


@given(st.lists(st.sampled_from(["x", "y"]), max_size=40))
def test_no_tagger_changes_the_right_products_factor(nouns):
    assert type_factor(SHIRT, SHIRT, lambda title: nouns) == 1


@given(st.text("abé_ -Ω1", max_size=20), st.text("abé_ -Ω1", max_size=3))
def test_matches_agree_with_thefuzz(text, more):
    assert matches(text, more + text) == (fuzz.token_set_ratio(text, more + text) > 85)


def test_stand_in_keeps_content_words():
    assert content_words("Men's 2-Pack Shirts for Work, 10oz") == ["men", "pack", "shirts", "work"]


def test_buyer_prefers_the_named_value_but_takes_any_that_scores():
    goal = dataclasses.replace(GOAL, options=[("color", "red"), ("size", "x-large")])
    assert best_choices(goal, SHIRT) == ["red", "x-large"]
    product = dataclasses.replace(SHIRT, options={"color": ["a1 redo", "a1"]})
    goal = dataclasses.replace(GOAL, options=[("color", "a1 redo")])
    assert best_choices(goal, product) == ["a1"]
