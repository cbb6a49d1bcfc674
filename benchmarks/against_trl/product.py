"""Our side: `train`, with no key of performance set. Arguments: a workload, then KEY=VALUE."""

import json
import sys
import tempfile
from pathlib import Path
from typing import Any
from unittest import mock

import gymnasium

import uniopsd
from benchmarks.against_trl import workload
from uniopsd.files import read_records
from uniopsd.settings import freeze
from uniopsd.store.checkpoints import Checkpoints
from uniopsd_envs.dialogue import TextEnv


class Stories(TextEnv):
    """Asks for a story, then for its next chapters, and rewards the last response."""

    def __init__(self, turns: int) -> None:
        self.turns = turns

    def tasks(self, split: str) -> list[str]:
        return workload.prompts()

    def reset(self, *, seed: Any = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        self.replies = list(workload.REPLIES[: self.turns - 1])
        self.messages = [{"role": "user", "content": options["task"]}]
        return self.messages, {"anchor": ""}

    def step(self, action: str) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        info = {"anchor": "", "action": action, "valid": True, "won": False}
        if not self.replies:
            return "", workload.reward(action), True, False, info
        self.messages = [
            *self.messages,
            {"role": "assistant", "content": action},
            {"role": "user", "content": self.replies.pop(0)},
        ]
        return self.messages, 0.0, False, False, info


if __name__ != "__main__":  # Gymnasium imports this module again, by its name.
    gymnasium.register("Stories-v0", Stories)


def main() -> None:
    work = workload.WORKLOADS[sys.argv[1]]
    overrides = dict(argument.split("=") for argument in sys.argv[2:])
    settings = {
        "method": "grpo",
        "num_updates": work.updates,
        "model.name": workload.MODEL,
        "env.id": "benchmarks.against_trl.product:Stories-v0",
        "env.options": json.dumps({"turns": work.turns}),
        "rollout.tasks": work.prompts,
        "rollout.group_size": work.samples,
        "rollout.max_response_tokens": work.new_tokens,
        "optim.learning_rate": workload.LEARNING_RATE,
        "loss.kl": workload.KL,
        "eval.every": 0,
    }
    with tempfile.TemporaryDirectory() as folder, mock.patch.object(Checkpoints, "save"):  # as TRL
        uniopsd.train(freeze(settings, overrides), folder)
        lines = [record.data for record in read_records(Path(folder, "metrics.jsonl"))]
    updates = [line for line in lines if "time/update" in line and line["update"]]
    times = {key: value for key, value in updates[-1].items() if key.startswith("time/")}
    workload.report(
        [line["time/update"] for line in updates],
        [line["rollout/response_tokens"] for line in updates],
        phases={key.removeprefix("time/"): round(value, 2) for key, value in times.items()},
    )


if __name__ == "__main__":
    main()
