"""The household game with ten tasks, wins by lot, and faults on request. It imports no JAX.

Any model wins some episodes of a group and loses others, so every kind of credit is in play.
`LOTTERY_FAULT=KIND,TASK,MARK` makes the second step of that task fail: always, or if MARK is a
path, only until that file exists.
"""

import os
import signal
import sys
import time
import zlib
from pathlib import Path

import gymnasium

from uniopsd.errors import UserError
from uniopsd_envs.household import HouseholdEnv

ID = "tests.lottery:Lottery-v0"


def _fail(kind):
    if kind == "crash":
        os.kill(os.getpid(), signal.SIGKILL)
    if kind == "hang":
        time.sleep(3600)
    raise UserError("The house is locked.") if kind == "refuse" else RuntimeError("it broke")


class Lottery(HouseholdEnv):
    def tasks(self, split):
        return super().tasks(split)[:10]

    def reset(self, *, seed=None, options=None):
        self.story = [options["task"]]
        return super().reset(seed=seed, options=options)

    def step(self, action):
        kind, task, mark = os.environ.get("LOTTERY_FAULT", ",,").split(",")
        due = kind and task in ("", self.story[0]) and len(self.story) == 2
        if due and not (mark and Path(mark).exists()):
            if mark:
                Path(mark).touch()
            _fail(kind)
        self.story.append(action)
        prompt, _, _, truncated, info = super().step(action)
        won = len(self.story) > 2 and zlib.crc32(repr(self.story).encode()) % 4 == 0
        return prompt, 10.0 * won, won, truncated, info | {"won": won}

    def shorter_prompts(self):
        """Tells what no step does: the episode so far, and whether this process has JAX."""
        return [" ".join(self.story), f"jax={'jax' in sys.modules}"]


gymnasium.register("Lottery-v0", Lottery)
