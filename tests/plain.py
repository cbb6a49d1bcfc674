"""Environments that know only Gymnasium's contract, and take all the liberties that it allows."""

import os
import random
import sys

import gymnasium
import numpy as np


class Guess(gymnasium.Env):
    """Its world comes from the global generators, which it also draws on at each step."""

    observation_space = action_space = gymnasium.spaces.Text(99)

    def __init__(self, unruly=None, turns=3):
        self.unruly, self.turns = unruly, turns
        if unruly:
            os.chdir(unruly)

    def reset(self, *, seed=None, options=None):
        self.left = self.turns
        return self.observed(), {}

    def observed(self):
        if self.unruly:
            assert os.path.samefile(".", self.unruly)
            print("noise")
            os.write(1, b"more noise\n")
            sys.stdout.close()
        return f"see {random.randrange(10**6)} {np.random.randint(10**6)} \ud800"

    def step(self, action):
        self.left -= 1
        return self.observed(), np.bool_(len(action) % 2), np.array([not self.left]), False, {}


class Listed(Guess):
    def tasks(self, split):
        return np.array(["only"])


class Scripted(Guess):
    """Answers a step with what its `answer` says."""

    def __init__(self, answer):
        super().__init__()
        self.answer = answer

    def step(self, action):
        return eval(self.answer)


for kind in (Guess, Listed, Scripted):
    gymnasium.register(f"{kind.__name__}-v0", kind)
