"""Times the quickstart's update with and without `rollout.lag`, where environments wait.

A first run measures how long learning takes. Then a rollout's steps wait that long in all.
Sampling and waiting follow one another, which puts a ceiling on the speed-up.
"""

import json
import statistics
import tempfile
import time
from typing import Any

import gymnasium

from uniopsd import read_run, train
from uniopsd.settings import load_config
from uniopsd_envs.household import HouseholdEnv

UPDATES = 7
COMPILING_UPDATES = 3


class Waiting(HouseholdEnv):
    """The episodes of a turn wait side by side, so each turn of a rollout waits once."""

    seconds = 0.0
    last_turn = -1

    def step(self, action: str) -> Any:
        if self.turns != Waiting.last_turn:
            Waiting.last_turn = self.turns
            time.sleep(Waiting.seconds)
        return super().step(action)


def seconds_of_phases(lag: int, epochs: int) -> dict[str, float]:
    """Medians. Under a lag the last update plays nothing, so it is left out."""
    settings = {"env.id": "WaitingHousehold-v0", "num_updates": UPDATES, "rollout.lag": lag}
    settings |= {"optim.epochs": epochs, "eval.every": 0, "log.plot": False}
    with tempfile.TemporaryDirectory() as workdir:
        train(load_config("quickstart", settings), workdir)
        lines = read_run(workdir).metrics[1 + COMPILING_UPDATES : -1]
    names = "update", "rollout"
    return {name: statistics.median(line[f"time/{name}"] for line in lines) for name in names}


def main() -> None:
    gymnasium.register("WaitingHousehold-v0", Waiting)
    turns = load_config("quickstart").env.max_turns
    for epochs in (1, 8):  # More of them make sampling a smaller share of an update.
        Waiting.seconds = 0
        plain = seconds_of_phases(0, epochs)
        learning = plain["update"] - plain["rollout"]
        Waiting.seconds = learning / turns
        without, lagged = (seconds_of_phases(lag, epochs)["update"] for lag in (0, 1))
        figures = {"sampling": plain["rollout"], "learning_and_waiting_each": learning}
        figures |= {"lag_0": without, "lag_1": lagged, "speed_up": without / lagged}
        figures["ceiling"] = (plain["rollout"] + 2 * learning) / (plain["rollout"] + learning)
        rounded = {name: round(value, 2) for name, value in figures.items()}
        print(json.dumps({"epochs": epochs, **rounded}), flush=True)


if __name__ == "__main__":
    main()
