"""SmolLM2-360M teaches SmolLM2-135M, on the student's own answers and without any reward."""

import json
from pathlib import Path

from uniopsd import read_config


def get_config():
    config = read_config("prompts_135m")
    config.method = "opd"
    config.teacher.model = "HuggingFaceTB/SmolLM2-360M-Instruct"
    config.loss.divergence = "reverse_kl"
    questions = Path(__file__).with_name("questions.jsonl")
    config.env.options = json.dumps({"file": str(questions), "eval_share": 0.16, "reward": None})
    config.rollout.system_prompt = "Answer in one short sentence."
    config.rollout.tasks = 16
    config.rollout.group_size = 1
    config.rollout.max_response_tokens = 24
    config.optim.learning_rate = 5e-4
    config.optim.minibatch_rows = 8
    config.eval.teacher_kl = True
    config.eval.temperature = 1.0
    config.eval.every = 5
    config.log.plot = False
    return config
