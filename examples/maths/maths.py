"""Word problems in GSM8K's shape, with a reward for the answer and a small one for its form."""

import json
from pathlib import Path

from uniopsd import read_config
from uniopsd_envs.rewards import numeric


def graded(response, answer, cut_off):
    correct = numeric(response, answer=answer)
    return {"score": correct + 0.1 * (not cut_off), "won": correct, "finished": not cut_off}


def get_config():
    config = read_config("prompts_135m")
    config.method = "grpo"
    config.rollout.system_prompt = "Answer briefly, and end with the number."
    config.rollout.max_response_tokens = 96
    config.env.options = json.dumps(
        {
            "file": str(Path(__file__).with_name("problems.jsonl")),
            "eval_share": 0.25,
            "reward": "maths:graded",
        }
    )
    return config
