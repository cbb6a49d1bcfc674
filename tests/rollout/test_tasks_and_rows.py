import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from uniopsd.config import EvalConfig
from uniopsd.evaluation.metrics import outcome_metrics
from uniopsd.records import Episode, Turn
from uniopsd.rollout.rows import rows_of
from uniopsd.rollout.tasks import draw_tasks, evaluation_episodes, training_episodes
from uniopsd.settings import freeze

TASKS = [f"task {n}" for n in range(10)]


def episode(turns, group="g", **fields):
    empty = np.zeros(0)
    turns = [Turn("", empty, False, a, "", empty, empty, "act", v, r) for a, v, r in turns]
    return Episode(group, group, 0, [0], turns=turns, **fields)


@given(st.integers(0, 2**32 - 1), st.integers(1, 7))
def test_each_pass_holds_every_task_once_however_it_is_cut(seed, size):
    stream = [x for start in range(0, 20, size) for x in draw_tasks(TASKS, seed, start, size)]
    assert sorted(stream[:10]) == sorted(stream[10:20]) == TASKS
    assert stream[:20] == draw_tasks(TASKS, seed, 0, 20)


def test_a_task_drawn_twice_makes_two_groups():
    episodes = training_episodes(["only"], freeze({"rollout": {"tasks": 2, "group_size": 2}}), 1)
    assert [(x.task, x.group, x.number) for x in episodes] == [
        *(("only", "only", n) for n in range(2)),
        *(("only", "only (2)", n) for n in range(2)),
    ]


@pytest.mark.parametrize(("asked", "played"), [(4, 4), (0, 10), (128, 10)])
def test_evaluation_never_repeats_a_task(asked, played):
    tasks = [x.task for x in evaluation_episodes(TASKS, EvalConfig(episodes=asked))]
    assert len(tasks) == len(set(tasks)) == played


def test_a_penalty_follows_discounting_and_stays_on_its_row():
    played = episode([("a", True, 0.0), ("b", False, 0.0), ("c", True, 10.0)])
    rows = rows_of([played], freeze({"credit": {"gamma": 0.5}}))
    assert [(row.episode_return, row.step_return) for row in rows] == [
        (10, 2.5),
        (9.9, 4.9),
        (10, 10),
    ]


def test_similar_anchors_take_their_founders_text_within_a_task():
    first, second = "the cat sat on the mat today", "the cat sat on the hat today"
    episodes = [
        episode([(text, True, 0.0)], group)
        for text, group in [(first, "g"), (second, "g"), (second, "h")]
    ]
    rows = rows_of(episodes, freeze({"env": {"anchor_similarity": 0.9}}))
    assert [row.anchor for row in rows] == [first, first, second]


def test_pooled_and_macro_success_count_episodes():
    outcomes = [("nq", True), ("nq", True), ("nq", False), ("bamboogle", False)]
    metrics = outcome_metrics([episode([], category=name, won=won) for name, won in outcomes])
    assert metrics == pytest.approx(
        {"success": 0.5, "success_macro": 1 / 3, "episodes": 4, "return": 0, "limit_reached": 0}
        | {"success/nq": 2 / 3, "episodes/nq": 3, "success/bamboogle": 0, "episodes/bamboogle": 1}
    )
