"""An environment whose tasks come from a file, and whose return is no mere win. It has no JAX."""

import json
from pathlib import Path

import gymnasium

ID = "tests.evaluation.measured:Measured-v0"


class Measured(gymnasium.Env):
    """A task's id is its line's number. Every response earns the line's `worth`, and so wins."""

    observation_space = action_space = gymnasium.spaces.Text(100)

    def __init__(self, file):
        self.lines = [json.loads(line) for line in Path(file).read_text().splitlines()]

    def tasks(self, split):
        return [str(number) for number in range(len(self.lines))]

    def fingerprint(self, task):
        return json.dumps(self.lines[int(task)])

    def environment_of(self, task):
        return self.lines[int(task)]["part"]

    def reset(self, *, seed=None, options=None):
        self.line = self.lines[int(options["task"])]
        return f"bring KEY to {self.line['place']}", {"environment": self.line["part"]}

    def step(self, response):
        worth = self.line["worth"]
        return "", worth, True, False, {"metrics": {"double": 2 * worth}}


gymnasium.register("Measured-v0", Measured)
