"""Rewards as people write them."""

import asyncio
import functools
import json
import time
import types

import numpy as np
import pytest

from uniopsd.errors import UserError
from uniopsd_envs.prompts import PromptsEnv, functions

CHAT = [{"role": "user", "content": "How many?"}]


@pytest.fixture
def play(tmp_path):
    def last_step(reward, response="18", row=None, **options):
        (tmp_path / "rows").write_text(json.dumps(row or {"prompt": "How many?", "answer": "18"}))
        env = PromptsEnv(str(tmp_path / "rows"), reward, **options)
        env.reset()
        _, value, _, _, info = env.step(response)
        return value, info

    return last_step


@pytest.fixture
def waits(monkeypatch):
    waited = []
    monkeypatch.setattr(
        functions, "time", types.SimpleNamespace(sleep=waited.append, time=lambda: 0)
    )
    return waited


def length(response):
    return np.int64(len(response))


async def right(response, answer):
    await asyncio.sleep(0)
    return response == answer


def test_rewards_are_weighted_and_each_is_logged_unweighted(play):
    value, info = play({right: 2, f"{__name__}:length": -0.25})
    assert (value, info["score"], info["metrics"]) == (1.5, 1.5, {"right": 1, "length": 2})
    _, info = play([length, functools.wraps(length)(lambda response: 2)])
    assert info["metrics"] == {"length": 2, "length_2": 2}


def test_a_dict_gives_a_score_and_details(play):
    def graded(response):
        return {"score": 0.5, "won": False, "length": 7, "pred": "18"}

    value, info = play([graded, length])
    assert (value, info["won"]) == (2.5, False)
    assert info["metrics"] == {"graded": 0.5, "length": 2, "won": 0, "graded/length": 7}


@pytest.mark.parametrize(
    ("values", "weights", "won"),
    [
        ((1, 0), (1, 1), False),
        ((1, 0.99), (5, 1), False),
        ((1, 2), (0.1, 0.1), True),
        ((1, 0, 0.5), (1, 0, -9), True),
        ((1,), (-1,), False),
    ],
)
def test_only_full_marks_win(play, values, weights, won):
    def paying(value):
        return lambda response: value

    assert play(dict(zip(map(paying, values), weights, strict=True)))[1]["won"] is won


def test_a_reward_gets_what_it_names(play):
    class CutOff(str):
        cut_off = True

    seen = []

    def named(response, prompt, messages, cut_off, **columns):
        seen.append((prompt, messages, cut_off, columns))
        return 0

    play(named, CutOff("1"))
    messages = [*CHAT, {"role": "assistant", "content": "1"}]
    assert seen == [("How many?", messages, True, {"answer": "18"})]


@pytest.mark.parametrize(
    ("prompt", "completion"),
    [("How many?", "18"), (CHAT, [{"role": "assistant", "content": "18"}])],
)
def test_a_function_written_for_trl(play, prompt, completion):
    def accuracy(completions, solution, log_metric, **kwargs):
        assert (completions, solution, kwargs["prompts"]) == ([completion], ["18"], [prompt])
        log_metric("seen", 3)
        return [0.75]

    def other_task(prompts, completions, **kwargs):
        return [None]

    value, info = play([accuracy, other_task], row={"prompt": prompt, "solution": "18"})
    assert (value, info["metrics"]) == (0.75, {"accuracy": 0.75, "seen": 3})


def test_a_function_for_trl_gets_its_columns_as_the_file_spells_them(play):
    def by_key(completions, **kwargs):
        return [float(kwargs["Gold_Label"] == ["a"] and "gold_label" not in kwargs)]

    assert play(by_key, row={"prompt": "Which?", "Gold_Label": "a"})[0] == 1


@pytest.mark.parametrize("truth", ["18", {"target": ["18"]}])
def test_functions_written_for_verl(play, truth):
    extra = {"i": 0, "num_turns": 2, "rollout_reward_scores": {}}

    def compute_score(data_source, solution_str, ground_truth, extra_info=None):
        assert (data_source, solution_str, ground_truth, extra_info) == ("s", "7", truth, extra)
        return {"score": -1, "acc": False}

    def batch(data_sources, solution_strs, ground_truths, extra_infos):
        return [4 * (solution_strs == ["7"] and ground_truths == [truth])]

    row = {"data_source": "s", "prompt": CHAT, "reward_model": {"ground_truth": truth}}
    value, info = play([compute_score, batch], "7", row | {"extra_info": {"i": 0}, "answer": "?"})
    assert (value, info["metrics"]) == (3, {"compute_score": -1, "batch": 4, "acc": 0})


@pytest.mark.parametrize(
    ("reward", "words"),
    [
        (lambda completions, level: [0], "field 'level' is missing"),
        (lambda completion_ids, **kwargs: [0], "needs TRL's completion_ids"),
        (lambda completions, trainer_state: [0], "needs TRL's trainer_state"),
        (lambda completions, **kwargs: 1.0, "must return a list"),
        (lambda response: None, "returned None"),
        (lambda response: {"score": float("nan")}, "returned nan"),
        (lambda response: {"form": 0.25, "truth": 1}, "must hold the reward as 'score'"),
        (lambda response: {"score": 1, "won": "no"}, "'no' as 'won'"),
        (lambda response: {"score": 1, "won": 0.5}, "0.5 as 'won'"),
        (lambda response: -1e39, "line 1: .* too large for float32"),
        (lambda response: 10**400, "finite number"),
        ({length: "2"}, "weight"),
        ({}, "at least one reward"),
    ],
)
def test_a_reward_that_cannot_work_is_explained(play, reward, words):
    with pytest.raises(UserError, match=words):
        play(reward)


class StatusError(Exception):
    def __init__(self, status_code, retry_after=None):
        headers = {"retry-after": retry_after} if retry_after else {}
        self.response = types.SimpleNamespace(status_code=status_code, headers=headers)


def failing_with(*errors):
    remaining = list(errors)

    def judge(response):
        if remaining:
            raise remaining.pop(0)
        return 1

    return judge


def test_a_judge_is_tried_again_and_never_scored_zero(play, waits):
    assert play(failing_with(TimeoutError(), StatusError(429), ConnectionResetError()))[0] == 1
    assert waits == [0.5, 1, 2]
    with pytest.raises(UserError, match="failed 2 times"):
        play(failing_with(TimeoutError(), StatusError(503)), retries=1)
    with pytest.raises(UserError, match="raised StatusError"):
        play(failing_with(StatusError(401)))


def test_a_judge_is_left_alone_for_as_long_as_it_asks(play, waits):
    asked = "45", "Thu, 01 Jan 1970 00:01:10 GMT", "0", "soon"
    assert play(failing_with(*(StatusError(429, each) for each in asked)))[0] == 1
    assert waits == [45, 70, 2, 4]
    with pytest.raises(UserError, match="told to wait 86400 s"):
        play(failing_with(StatusError(429, "86400")))


def test_a_judge_that_hangs_is_given_up_and_asked_again(play, waits):
    def blocking(response):
        time.sleep(0 if waits else 5)
        return len(waits)

    async def awaited(response):
        await asyncio.sleep(0 if waits else 5)
        return len(waits)

    for judge in (blocking, awaited):
        waits.clear()
        assert play(judge, timeout=0.3)[0] >= 1


def test_feedback_reaches_the_info_and_no_reward_gives_nothing(play):
    rewards = [
        lambda response: {"score": 1, "feedback": "Too short."},
        lambda response: {"score": 2, "feedback": ValueError("Not JSON.")},
    ]
    total, info = play(rewards)
    assert (total, info["feedback"]) == (3, "Too short.\nNot JSON.")
    total, info = play(None)
    assert (total, info["metrics"]) == (0, {}) and "feedback" not in info
