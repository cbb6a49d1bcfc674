import json
from pathlib import Path

from uniopsd import read_config


def get_config():
    config = read_config("prompts_135m")
    config.num_updates = 8
    config.eval.every = 8
    config.rollout.max_prompt_tokens = 640
    config.rollout.max_response_tokens = 32
    config.env.id = "uniopsd_envs:Agent-v0"
    config.env.options = json.dumps(
        {
            "file": str(Path(__file__).with_name("questions.jsonl")),
            "eval_share": 0.4,
            "agent": "shop_agent:solve",
            "model_errors": ["agents:ModelBehaviorError"],
        }
    )
    return config
