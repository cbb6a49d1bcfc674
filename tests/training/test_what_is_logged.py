"""An update's metrics and warnings, from episodes that are made by hand."""

import numpy as np
import pytest

from uniopsd.credit import Credit
from uniopsd.learn.advantages import credit_shape
from uniopsd.methods import Experience
from uniopsd.methods.table import METHODS
from uniopsd.records import Episode, Row, Scores, Turn
from uniopsd.settings import freeze
from uniopsd.training.advice import Adviser
from uniopsd.training.metrics import update_metrics
from uniopsd.training.update import Results


def episode(group, reward, *lengths):
    turns = []
    for length in lengths:
        ids, logprobs = np.ones(length, np.int32), np.zeros(length, np.float32)
        turns.append(Turn("", ids, False, "", "", ids, logprobs, cut_off=length == 3))
    turns[-1].reward = reward
    return Episode(group, group, 0, [], turns=turns, won=True)


def logged(method="grpo", rescored=False):
    """Group a is kept, with responses of 1, 3 and 2 tokens. Group b is dropped."""
    config = freeze({}, {"rollout.tasks": 1, "rollout.group_size": 2, "rollout.rounds": 2})
    played = [episode("b", 2, 1), episode("b", 2, 1), episode("a", 1, 1, 3), episode("a", 3, 2)]
    rows = [
        Row(one, index, "", one.total_reward, 0)
        for one in played[2:]
        for index in range(len(one.turns))
    ]
    own = [row.turn.logprobs - 0.25 * rescored for row in rows]
    scores = [Scores(x, x, 0 * x, "", None, rescored=rescored, tagged=(0, 0)) for x in own]
    advantages = np.float32([[-1, 0, 0, 0], [-1, -1, -1, 0], [2, 2, 0, 0], [0, 0, 0, 0]])
    experience = Experience(1, rows, scores, Credit(*[None] * 5, advantages, {}), {}, config)
    return update_metrics(played, Results(experience, []), {}, METHODS[method]), config


def test_lengths_turns_spreads_and_dropped_groups():
    metrics, _ = logged()
    expected = {
        "rollout/cut_off": 1 / 3,
        "rollout/response_length": 2,
        "rollout/response_length_max": 3,
        "rollout/turns": 1.25,
        "rollout/turns_max": 2,
        "rollout/return_std": 0.5**0.5,
        "rollout/groups_dropped": 1,
        "credit/advantage_mean": 0,
        "credit/advantage_std": 2**0.5,
        "credit/advantage_max": 2,
    }
    assert {key: metrics[key] for key in expected} == pytest.approx(expected)


def test_drift_is_logged_only_where_something_was_scored_again():
    assert "rollout/sampler_drift" not in logged()[0]
    metrics, _ = logged(rescored=True)  # The trainer finds each token e^-0.25 times as likely.
    assert metrics["rollout/sampler_drift"] == metrics["rollout/sampler_drift_mean"] == 0.25
    assert metrics["rollout/sampler_kl"] == pytest.approx(0.7788008 - 1 + 0.25, abs=1e-6)


def test_what_stands_out_is_said_with_its_remedy(caplog):
    metrics, config = logged("stepopsd")
    Adviser(config).review(metrics)
    cut_off, all_win, no_span = caplog.messages
    assert "33% of its responses cut off" in cut_off and "max_response_tokens" in cut_off
    assert "from 1 to 3" in all_win and "env.win_threshold" in all_win and "peer" in all_win
    assert "teacher.span_tag" in no_span


def test_credit_is_padded_to_the_rows_that_were_played_in_a_few_shapes():
    generous = freeze({}, {"env.max_turns": 10_000})
    assert credit_shape(256, 40, generous, 32_768, 8) == (1024, 512)
    sizes = np.random.default_rng(0).integers(1, [6401, 2049], (300, 2)).tolist()
    shapes = [credit_shape(rows, longest, freeze({}), 2048, 3) for rows, longest in sizes]
    for (rows, longest), (height, width) in zip(sizes, shapes, strict=True):
        assert rows <= height <= max(2 * rows, 1024) + 2 and height % 3 == 0
        assert longest <= width <= max(2 * longest, 512)
    assert len(set(shapes)) <= 4 * 3
