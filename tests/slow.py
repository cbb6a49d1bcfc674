"""Environments that wait, fail or drift on request, and log when each call ran. No JAX."""

import asyncio
import os
import random
import secrets
import time
from pathlib import Path

import gymnasium


def most_at_once(folder):
    lines = (folder / "calls").read_text().splitlines()
    calls = [tuple(map(float, line.split())) for line in lines]
    return max(sum(start <= moment < end for start, end in calls) for moment, _ in calls)


class Waiting(gymnasium.Env):
    """Each call waits `seconds`. Task `odd_task` does `oddity` at its second step.

    With a `folder`, each call is logged there, and the oddity happens only once.
    """

    observation_space = action_space = gymnasium.spaces.Text(99)

    def __init__(self, seconds=0.0, turns=2, folder="", odd_task="0", oddity="", drifts=False):
        self.seconds, self.turns, self.folder = seconds, turns, folder
        self.odd_task, self.oddity, self.drifts = odd_task, oddity, drifts

    def tasks(self, split):
        return list("01234567")

    def reset(self, *, seed=None, options=None):
        started = time.time()
        time.sleep(self.seconds)
        return self.begun(options["task"], started)

    def step(self, response):
        started = time.time()
        time.sleep(self.seconds)
        return self.stepped(response, started)

    def begun(self, task, started):
        self.task, self.story = task, [secrets.token_hex(4) if self.drifts else task]
        self.log(started)
        return self.story[0], {"tools": [{"name": task}]}

    def stepped(self, response, started):
        if self.oddity and self.task == self.odd_task and len(self.story) == 2:
            self.do_oddity()
        self.story.append(response + "|" * getattr(response, "cut_off", False))
        self.log(started)
        info = {"metrics": {"length": len(response), "absent": None}}
        return " ".join(self.story), 1.0, len(self.story) > self.turns, False, info

    def do_oddity(self):
        mark = Path(self.folder, "odd")
        if self.folder and mark.exists():
            return
        if self.folder:
            mark.touch()
        exec(self.oddity, {"os": os, "random": random, "time": time})

    def log(self, started):
        if self.folder:
            with open(Path(self.folder, "calls"), "a") as calls:
                print(started, time.time(), file=calls)

    def shorter_prompts(self):
        return self.story


class Awaiting(Waiting):
    async def reset(self, *, seed=None, options=None):
        started = time.time()
        await asyncio.sleep(self.seconds)
        return self.begun(options["task"], started)

    async def step(self, response):
        started = time.time()
        await asyncio.sleep(self.seconds)
        return self.stepped(response, started)


class Unsafe(Waiting):
    thread_safe = False


class Unsolved(Waiting):
    """Prefers the tasks that have been played least."""

    def task_weights(self, tasks, results):
        return [1 / (1 + results.get(task, {}).get("episodes", 0)) ** 8 for task in tasks]


gymnasium.register("Unsolved-v0", Unsolved)
gymnasium.register("Waiting-v0", Waiting)
gymnasium.register("Awaiting-v0", Awaiting, max_episode_steps=99)
gymnasium.register("Unsafe-v0", Unsafe)
