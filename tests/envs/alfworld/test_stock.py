import gc
import random
import sys
import tempfile
from collections import Counter
from unittest import mock

import pytest

pytest.importorskip("fast_downward")

from benchmarks.alfworld.parity import compare, without_repeated_work
from tests.data import unpacked
from uniopsd.errors import UserError
from uniopsd_envs.alfworld import games, stock
from uniopsd_envs.alfworld.env import ALFWorldEnv


def smallest(folder, word):
    """The stock engine's cost grows with the game."""
    tasks = [task for task in games.list_tasks(folder, "train") if word in task]
    return min(tasks, key=lambda task: (games.root(folder) / task / "game.tw-pddl").stat().st_size)


@pytest.mark.parametrize(
    ("data", "word"),
    [
        ("alfworld", "heat"),
        ("alfworld", "two"),
        ("alfworld", "clean"),
        ("alfworld_old_grammar", "look"),
        ("alfworld_old_grammar", "cool"),
        ("alfworld_old_grammar", "simple"),
    ],
)
def test_random_play_matches_the_stock_engine(data, word):
    folder, played = unpacked(data), Counter()
    compare(games.read_game(folder, smallest(folder, word))[0], random.Random(0), 30, played)
    assert played["winning"] and len(played) > 6


@pytest.mark.parametrize(
    ("removed", "cleans"),
    [("(receptacleType ?r SinkType)", True), ("(receptacleType ?r SinkBasinType)", False)],
)
def test_the_domain_says_which_sinks_clean(
    start, save_trial, kettle, kettle_task, tmp_path, removed, cleans
):
    domain = kettle["pddl_domain"].replace(removed, f";{removed}")
    assert domain != kettle["pddl_domain"]
    save_trial(kettle_task, kettle | {"pddl_domain": domain})
    commands = "go to stoveburner 2", "take kettle 1 from stoveburner 2", "go to sinkbasin 1"
    engines = ("native", "textworld") if cleans else ("native",)  # A lost game has no plan.
    with without_repeated_work():
        envs = [start(tmp_path, engine=engine)[0] for engine in engines]
        for command in commands:
            steps = [env.step(env.response_for(command)) for env in envs]
    assert steps[0] == steps[-1]
    assert ("clean kettle 1 with sinkbasin 1" in steps[0][4]["admissible"]) == cleans


def test_slicing_and_treating_an_object_match(start):
    commands = (
        "go to diningtable 1, take butterknife 2 from diningtable 1, go to countertop 1, "
        "slice potato 2 with butterknife 2, move butterknife 2 to countertop 1, "
        "take plate 1 from countertop 1, examine plate 1, move plate 1 to countertop 1, "
        "take potato 2 from countertop 1, examine potato 2, look, go to fridge 1, "
        "cool potato 2 with fridge 1, examine potato 2, go to microwave 1, "
        "heat potato 2 with microwave 1, examine potato 2, go to sinkbasin 1, "
        "clean potato 2 with sinkbasin 1, examine potato 2, go to fridge 1, open fridge 1, "
        "cool potato 2 with fridge 1, examine potato 2, move potato 2 to fridge 1, close fridge 1"
    )
    with without_repeated_work():
        envs = [start(engine=engine, max_turns=99)[0] for engine in ("native", "textworld")]
        for command in commands.split(", "):
            ours, theirs = (env.step(env.response_for(command)) for env in envs)
            assert ours == theirs
            assert ours[4]["anchor"] != "Nothing happens.", command


def test_live_episodes_are_independent_and_engines_are_reused(official, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    new_engine = mock.Mock(wraps=stock._new_engine)
    monkeypatch.setattr(stock, "_new_engine", new_engine)
    task, arguments = smallest(official, "simple"), sys.argv
    for _ in range(2):
        envs = [ALFWorldEnv(str(official), engine="textworld") for _ in range(2)]
        for env in envs + envs[:1]:
            env.reset(options={"task": task})
        for env in envs:
            assert env.step(env.response_for("inventory"))[4]["anchor"].endswith("anything.")
            while not env.step(env.expert_response())[2]:
                pass
            env.close()
    assert new_engine.call_count <= 2
    assert not list(tmp_path.iterdir())
    assert sys.argv is arguments


def test_facts_of_earlier_games_are_freed(official):
    from textworld.logic import Proposition

    env, counts = ALFWorldEnv(str(official), engine="textworld"), []
    first, other = smallest(official, "simple"), smallest(official, "Pencil")
    for task in (first, other, first):
        env.reset(options={"task": task})
        gc.collect()
        counts.append(sum(type(thing) is Proposition for thing in gc.get_objects()))
    assert first != other and counts[2] <= counts[0]


@pytest.mark.parametrize("field", ["pddl_domain", "pddl_problem", "grammar"])
def test_a_game_that_textworld_cannot_load(tmp_path, save_trial, kettle, kettle_task, start, field):
    save_trial(kettle_task, kettle | {field: kettle[field][:300]})
    with pytest.raises(UserError, match=r"game.tw-pddl: TextWorld cannot load it"):
        start(tmp_path, engine="textworld")
