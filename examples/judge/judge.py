"""Another model grades each response, through a server with OpenAI's interface."""

import json
import os
import re
from pathlib import Path

import requests

from uniopsd import read_config

RUBRIC = """How well would a child of six understand this answer, and is it true?
Question: {prompt}
Answer: {response}
Reply with one digit, from 0 for useless to 9 for perfect."""


def clarity(response, prompt):
    question = RUBRIC.format(prompt=prompt, response=response)
    reply = requests.post(
        os.environ.get("JUDGE_URL", "http://localhost:8000/v1") + "/chat/completions",
        headers={"Authorization": f"Bearer {os.environ.get('JUDGE_KEY', 'none')}"},
        json={
            "model": os.environ.get("JUDGE_MODEL", "Qwen/Qwen2.5-7B-Instruct"),
            "messages": [{"role": "user", "content": question}],
            "temperature": 0,
        },
        timeout=60,
    )
    reply.raise_for_status()  # A timeout, a 429 or a 5xx is tried again.
    verdict = reply.json()["choices"][0]["message"]["content"]
    grade = re.search(r"\d", verdict)
    if grade is None:  # Stopping is better than training on a made-up 0.
        raise ValueError(f"the judge gave no grade: {verdict!r}")
    return int(grade[0]) / 9


def brevity(response):
    return float(len(response.split()) <= 25)


def get_config():
    config = read_config("prompts_135m")
    config.method = "grpo"
    config.rollout.concurrency = 16
    config.eval.metric = "score"
    config.env.win_threshold = 0.7
    config.env.options = json.dumps(
        {
            "file": str(Path(__file__).with_name("questions.csv")),
            "eval_share": 0.25,
            "reward": {"judge:clarity": 1.0, "judge:brevity": 0.2},
        }
    )
    return config
