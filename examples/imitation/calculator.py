"""A model that has never called a tool imitates a few conversations, and then learns by reward."""

import json
from pathlib import Path

from uniopsd import read_config

HERE = Path(__file__).parent


def multiply(a: int, b: int):
    """The product of two numbers."""
    return a * b


def get_config():
    config = read_config("prompts_135m")
    config.rollout.max_response_tokens = 48
    config.imitate.first = True
    config.imitate.file = str(HERE / "demonstrations.jsonl")
    config.imitate.steps = 8
    config.imitate.rows = 4
    config.imitate.learning_rate = 5e-4
    config.env.options = json.dumps(
        {
            "file": str(HERE / "questions.jsonl"),
            "eval_share": 0.25,
            "tools": ["calculator:multiply"],
            "reward": "uniopsd_envs.rewards:numeric",
        }
    )
    return config
