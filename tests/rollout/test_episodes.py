"""The episode loop's orders, with an engine that records what it is given together."""

import time

import gymnasium
import numpy as np
import pytest

from uniopsd.env.pool import Pool
from uniopsd.records import Episode
from uniopsd.rollout.episodes import play_episodes
from uniopsd.sampling.responder import Reply
from uniopsd.settings import freeze
from uniopsd.text.chat import Fitted
from uniopsd_envs.dialogue import TextEnv

TURNS = 2


class Sleeper(TextEnv):
    """The task that the class calls `slow` takes a while over each step."""

    slow = ""

    def tasks(self, split):
        return ["a", "b", "c"]

    def reset(self, *, seed=None, options=None):
        self.task, self.turn = options["task"], 0
        return f"{self.task}0", {}

    def step(self, action):
        time.sleep(0.3 * (self.task == self.slow))
        self.turn += 1
        return f"{self.task}{self.turn}", 0.0, self.turn == TURNS, False, {}


gymnasium.register("Sleeper-v0", Sleeper)


class OneAtATime:
    """An engine that answers its oldest request in each step."""

    def __init__(self):
        self.queue, self.batches = [], []

    @property
    def busy(self):
        return bool(self.queue)

    def submit(self, requests):
        self.queue += requests
        if requests:
            self.batches.append([request.prompt for request in requests])

    def step(self):
        answered, self.queue = self.queue[:1], self.queue[1:]
        none = np.zeros(0, np.int32)
        return [Reply(x, Fitted(x.prompt, none, False), "go", none, none) for x in answered]


def batches(monkeypatch, slow, **keys):
    monkeypatch.setattr(Sleeper, "slow", slow)
    settings = {f"rollout.{key}": value for key, value in keys.items()}
    config = freeze({}, {"env.id": "Sleeper-v0", "rollout.workers": 0} | settings)
    engine, episodes = OneAtATime(), [Episode(task, task, 0, [0]) for task in "abc"]
    with Pool(config) as pool:
        play_episodes(engine, pool, episodes, config, str)
    assert [[turn.prompt for turn in x.turns] for x in episodes] == [
        [f"{task}{turn}" for turn in range(TURNS)] for task in "abc"
    ]
    return engine.batches


@pytest.mark.parametrize("slow", "ac")
def test_in_the_fixed_order_batches_do_not_depend_on_which_step_is_slow(monkeypatch, slow):
    assert batches(monkeypatch, slow) == [["a0", "b0", "c0"], ["a1"], ["b1"], ["c1"]]
    assert batches(monkeypatch, slow, concurrency=3) == [["a0", "b0", "c0"], ["a1", "b1", "c1"]]


def test_in_the_ready_order_quick_episodes_overtake_a_slow_one(monkeypatch):
    assert batches(monkeypatch, "a", concurrency=3, order="ready")[-1] == ["a1"]
