"""ALFWorld with Qwen2.5-3B-Instruct, as in the paper."""

from ml_collections import ConfigDict

from uniopsd.config import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.model.name = "Qwen/Qwen2.5-3B-Instruct"
    config.env.id = "uniopsd_envs:ALFWorld-v0"
    config.env.max_turns = 50
    config.rollout.tasks = 16
    config.rollout.group_size = 8
    config.rollout.max_prompt_tokens = 2048
    config.optim.minibatch_rows = 256
    config.eval.split = "valid_seen"
    return config
