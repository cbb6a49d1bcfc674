import json
import runpy
from pathlib import Path

from uniopsd import UserError, read_config

HERE = Path(__file__).parent


def check_sandbox():
    sandbox = runpy.run_path(str(HERE / "sandbox.py"))
    try:
        sandbox["run"]("")
    except sandbox["NoSandbox"] as error:
        raise UserError(str(error)) from None


def get_config():
    check_sandbox()
    config = read_config("prompts_135m")
    config.rollout.max_response_tokens = 96
    config.env.id = "uniopsd_envs:Agent-v0"
    config.env.max_turns = 3
    config.env.options = json.dumps(
        {"file": str(HERE / "problems.jsonl"), "eval_share": 0.25, "agent": "coder:solve"}
    )
    return config
