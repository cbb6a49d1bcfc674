"""ScienceWorld with Qwen2.5-3B-Instruct, as arXiv 2610.19789 plays it. Not from the paper."""

from ml_collections import ConfigDict

from uniopsd.config import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.env.id = "uniopsd_envs:ScienceWorld-v0"
    config.env.task_lists = "study"
    config.env.max_turns = 20
    config.rollout.max_prompt_tokens = 4096
    config.teacher.skills = "scienceworld"
    config.optim.minibatch_rows = 64
    config.eval.split = "test"
    config.eval.episodes = 0
    config.eval.metric = "score"
    return config
