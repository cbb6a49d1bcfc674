"""WebShop with Qwen2.5-3B-Instruct, as in the paper."""

from ml_collections import ConfigDict

from uniopsd.config import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.env.id = "uniopsd_envs:WebShop-v0"
    config.env.max_turns = 15
    config.rollout.max_prompt_tokens = 4096
    config.teacher.skills = "webshop"
    config.optim.minibatch_rows = 64
    config.eval.split = "test"
    return config
