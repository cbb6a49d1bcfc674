import collections
import itertools
import random
import re

import numpy as np
import pytest

from tests.data import shared
from uniopsd import files
from uniopsd.errors import UserError
from uniopsd_envs.webshop.data import Source, open_goals
from uniopsd_envs.webshop.env import WebShopEnv
from uniopsd_envs.webshop.goals import price_cap


def instructions(folder, kind):
    goals = open_goals(Source(folder, "small", kind))
    return [goals[number].instruction for number in range(len(goals))]


def test_a_goal_per_combination_in_one_fixed_shuffle(shop_folder):
    expected = [
        f"Find me shirts with color: {colour}, and size: {size}"
        for colour, size in itertools.product(["red", "blue"], ["s | m", "large"])
    ]
    random.Random(233).shuffle(expected)
    assert instructions(shop_folder, "synthetic") == expected


def test_human_goals_need_attributes(shop_folder):
    assert instructions(shop_folder, "human") == ["a big shirt"]
    with pytest.raises(UserError, match="none is left to train on"):
        WebShopEnv(str(shop_folder), goals="human").tasks("train")


def test_cap_is_the_larger_of_two_of_the_next_four_tens():
    counts = collections.Counter(price_cap(20.0, str(seed)) for seed in range(3000))
    assert counts == pytest.approx({40: 500, 50: 1000, 60: 1500}, rel=0.1)
    assert (price_cap(979.0, ""), price_cap(980.0, "")) == (990, 1_000_000)


def test_no_real_goal_is_in_both_splits(real_env):
    test, train = real_env.tasks("test"), real_env.tasks("train")
    assert test == [str(n) for n in range(500)]
    assert train == [str(n) for n in range(500, 6910)]
    goals = open_goals(Source(shared("webshop"), "small", "synthetic"))
    test, train = ([goals[int(task)] for task in tasks] for tasks in (test, train))
    assert not {goal.wish for goal in test} & {goal.wish for goal in train}
    assert len({goal.row for goal in test + train}) == 415
    assert len(instructions(shared("webshop"), "human")) == 13


def test_the_subset_is_the_first_128_of_a_seeded_permutation(real_env):
    drawn = np.random.RandomState(1000).permutation(np.arange(500))[:128]
    assert real_env.tasks("test_subset") == [str(number) for number in sorted(drawn)]


def test_logged_goals_are_among_ours_but_for_the_drawn_cap():
    def uncapped(texts):
        return {re.sub(r"\d+0\.00 dollars$", "", text) for text in texts if text}

    logged = uncapped(x.data["task"] for x in files.read_records(shared("webshop/pages.jsonl")))
    assert len(logged) == 10
    assert logged <= uncapped(instructions(shared("webshop"), "synthetic"))


def test_prices_and_goals_depend_on_the_data_alone(tmp_path, monkeypatch):
    def sample():
        open_goals.cache_clear()
        goals = open_goals(Source(shared("webshop"), "small", "synthetic"))
        return [goals[number] for number in range(0, 6910, 50)]

    before = sample()
    monkeypatch.setenv("UNIOPSD_CACHE", str(tmp_path))
    assert sample() == before
    for goal in before:
        ends = [float(x) for x in re.findall(r"[\d.]+", goal.product.price_label)]
        assert min(ends) <= goal.product.price <= max(ends)
        assert goal.product.price < goal.price_cap
