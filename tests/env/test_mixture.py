"""Mixtures, and the curricula that they are built on."""

import collections
import concurrent.futures
import json
import time

import pytest

from tests.runs import read_lines, small_config
from uniopsd import train
from uniopsd.env.curriculum import Curriculum, shares_of
from uniopsd.env.environment import Environment
from uniopsd.errors import UserError
from uniopsd.records import Episode
from uniopsd.settings import freeze
from uniopsd.usercode.isolation import import_isolated, share_process

WAITING = {"id": "tests.slow:Waiting-v0", "options": {"turns": 9}}


def mixture(**parts):
    options = json.dumps({"environments": parts})
    keys = {"env.id": "uniopsd_envs:Mix-v0", "env.options": options, "env.max_turns": 4}
    config = freeze({}, keys | {"rollout.tasks": 8})
    return config, Environment(config.env)


def curriculum(**parts):
    config, environment = mixture(**parts)
    return Curriculum(environment, environment.tasks("train"), config)


def test_each_part_has_its_own_options_limit_and_history():
    _, environment = mixture(
        short=WAITING | {"max_turns": 1, "win_threshold": 5},
        long=WAITING | {"keep_history": True},
    )
    assert environment.reset("short/3").environment == "short"
    last = environment.step("ab")
    assert (last.prompt, last.done, last.won, last.metrics) == ("3 ab", True, False, {"length": 2})
    environment.reset("long/5")
    steps = [environment.step("a") for _ in range(4)]
    assert [step.done for step in steps] == [False, False, False, True] and steps[-1].won
    assert [message["content"] for message in steps[0].prompt] == ["5", "a", "5 a"]
    assert (steps[0].anchor, steps[0].tools) == ("5 a", [{"name": "5"}])


def test_every_update_has_the_parts_shares_whatever_their_sizes():
    parts = {
        "few": WAITING | {"weight": 3},
        "many": {"id": "tests.plain:Guess-v0"},
        "unseen": WAITING | {"weight": 0},
    }
    drawing = curriculum(**parts)
    draws = [drawing.tasks_for(update, {}) for update in (1, 2, 3)]
    for tasks in draws:
        assert collections.Counter(task.split("/")[0] for task in tasks) == {"few": 6, "many": 2}
    assert draws[0] != draws[1]
    assert "unseen/0" in mixture(**parts)[1].tasks("test")


def test_a_parts_curriculum_follows_results_that_survive_json():
    drawing = curriculum(only={"id": "tests.slow:Unsolved-v0"})
    episodes = [Episode(f"only/{n % 6}", "", 0, [], won=n < 6) for n in range(12)]
    results = drawing.with_results(drawing.with_results({}, 1, episodes), 2, episodes[:1])
    assert results["only/0"] == {
        "episodes": 3,
        "wins": 2,
        "last_success": 1.0,
        "last_return": 0.0,
        "last_update": 2,
    }
    tasks = drawing.tasks_for(3, results)
    assert tasks == ["only/6"] * 4 + ["only/7"] * 4
    assert curriculum(only={"id": "tests.slow:Unsolved-v0"}).tasks_for(
        3, json.loads(json.dumps(results))
    ) == list(tasks)


def test_a_run_follows_a_curriculum_across_a_resume(tmp_path):
    """Four of eight tasks are played first. Only their results keep them out of the next update."""
    for updates in (1, 2):
        settings = {"env__id": "tests.slow:Unsolved-v0", "env__win_threshold": 0}
        train(small_config(**settings, num_updates=updates), tmp_path)
    first, second = (
        {row["task"] for row in read_lines(path)} for path in sorted(tmp_path.glob("rows/*"))
    )
    assert len(first) == 4 and first | second == set("01234567")


@pytest.mark.parametrize("weights", [[1], [0, 0], [2, -1], [1, float("nan")], {"a": 1}, None])
def test_unusable_weights_are_refused(weights):
    with pytest.raises(UserError, match="list of 2 finite numbers"):
        shares_of(weights, 2, "Some-v0")


@pytest.mark.parametrize(
    "part, words",
    [
        ({}, "has no id"),
        (WAITING | {"weight": -1}, "at least 0"),
        (WAITING | {"weight": 0}, "nothing to train on"),
        (WAITING | {"max_turns": 5}, "env.max_turns=4"),
        (WAITING | {"max_truns": 2}, "part 'a'.*max_turns"),
    ],
)
def test_a_wrong_part_is_explained(part, words):
    with pytest.raises(UserError, match=words):
        mixture(a=part)


def test_a_parts_further_info_and_privileged_text_pass_through():
    _, environment = mixture(secrets={"id": "tests.teaching:Secrets-v0"})
    steps = [environment.reset("secrets/3"), environment.step("a"), environment.step("b")]
    assert [step.info["depth"] for step in steps] == [0, 1, 2]
    assert [step.privileged for step in steps] == ["secret 3", "secret 3", None]


def test_threads_wait_for_a_module_that_one_of_them_is_importing(tmp_path, monkeypatch):
    (tmp_path / "tardy.py").write_text("import time\ntime.sleep(0.2)\nREADY = True\n")
    monkeypatch.syspath_prepend(tmp_path)

    def is_ready(delay):
        share_process()
        time.sleep(delay)
        return hasattr(import_isolated("tardy"), "READY")

    with concurrent.futures.ThreadPoolExecutor(2) as threads:
        assert list(threads.map(is_ready, [0, 0.1])) == [True, True]
