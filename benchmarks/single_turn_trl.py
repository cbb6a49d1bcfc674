"""TRL's side of `benchmarks.single_turn`. It runs in an environment of its own."""

import json
import sys
import tempfile
import time
from typing import Any

import datasets
import torch
import transformers
import trl

from benchmarks import single_turn_workload as work

_ROWS = work.PROMPTS * work.SAMPLES


class Clock(transformers.TrainerCallback):
    def __init__(self) -> None:
        self.seconds: list[float] = []

    def on_step_begin(self, *args: Any, **kwargs: Any) -> None:
        self.start = time.perf_counter()

    def on_step_end(self, *args: Any, **kwargs: Any) -> None:
        self.seconds.append(time.perf_counter() - self.start)


def rewards(completions: list[Any], **_: Any) -> list[float]:
    return [work.reward(completion[0]["content"]) for completion in completions]


def main() -> None:
    """The settings below are the fastest that were found. `KEY=JSON` arguments replace them."""
    clock = Clock()
    rows = [{"prompt": [{"role": "user", "content": text}]} for text in work.prompts()]
    settings = {
        "use_cpu": True,
        "bf16": False,
        "gradient_checkpointing": False,
        "optim": "adamw_torch_fused",
        "model_init_kwargs": {"dtype": torch.float32, "attn_implementation": "sdpa"},
        "per_device_train_batch_size": _ROWS,
        "num_generations": work.SAMPLES,
        "max_completion_length": work.NEW_TOKENS,
        "learning_rate": work.LEARNING_RATE,
        "beta": work.KL,
        "max_steps": work.UPDATES,
        "logging_steps": 1,
        "save_strategy": "no",
        "report_to": "none",
        "disable_tqdm": True,
    } | {key: json.loads(value) for key, value in (x.split("=") for x in sys.argv[1:])}
    with tempfile.TemporaryDirectory() as folder:
        trainer = trl.GRPOTrainer(
            work.MODEL,
            rewards,
            trl.GRPOConfig(folder, **settings),
            datasets.Dataset.from_list(rows),
            callbacks=[clock],
        )
        trainer.train()
    lengths = [x.get("completions/mean_length") for x in trainer.state.log_history]
    work.report(clock.seconds, [_ROWS * x for x in lengths if x], version=trl.__version__)


if __name__ == "__main__":
    main()
