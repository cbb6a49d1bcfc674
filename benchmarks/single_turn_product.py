"""Our side of `benchmarks.single_turn`: `train`, with no key of performance set."""

import sys
import tempfile
from pathlib import Path
from typing import Any

import gymnasium

import uniopsd
from benchmarks import single_turn_workload as work
from uniopsd.config import freeze
from uniopsd.files import read_records
from uniopsd_envs.dialogue import TextEnv


class Stories(TextEnv):
    def tasks(self, split: str) -> list[str]:
        return work.prompts()

    def reset(self, *, seed: Any = None, options: Any = None) -> tuple[str, dict[str, Any]]:
        return options["task"], {"anchor": ""}

    def step(self, action: str) -> tuple[str, float, bool, bool, dict[str, Any]]:
        info = {"anchor": "", "action": action, "valid": True, "won": False}
        return "", work.reward(action), True, False, info


if __name__ != "__main__":  # Gymnasium imports this module again, by its name.
    gymnasium.register("Stories-v0", Stories)


def main() -> None:
    settings = {
        "method": "grpo",
        "num_updates": work.UPDATES,
        "model.name": work.MODEL,
        "env.id": "benchmarks.single_turn_product:Stories-v0",
        "rollout.tasks": work.PROMPTS,
        "rollout.group_size": work.SAMPLES,
        "rollout.max_response_tokens": work.NEW_TOKENS,
        "optim.learning_rate": work.LEARNING_RATE,
        "loss.kl": work.KL,
        "eval.every": 0,
    }
    with tempfile.TemporaryDirectory() as folder:
        uniopsd.train(freeze(settings, dict(x.split("=") for x in sys.argv[1:])), folder)
        lines = [x.data for x in read_records(Path(folder, "metrics.jsonl"))][1:]
    work.report(
        [line["time/update"] for line in lines],
        [line["rollout/response_tokens"] for line in lines],
        phases={k[5:]: round(x, 2) for k, x in lines[-1].items() if k.startswith("time/")},
    )


if __name__ == "__main__":
    main()
