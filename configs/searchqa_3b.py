"""Search-QA with Qwen2.5-3B-Instruct, as in the paper but for the retriever: see its docs page."""

from ml_collections import ConfigDict

from uniopsd.config import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.env.id = "uniopsd_envs:SearchQA-v0"
    config.env.max_turns = 4
    config.env.history_length = 4
    config.env.anchor_similarity = 0.9
    config.rollout.tasks = 128
    config.rollout.max_prompt_tokens = 4096
    config.teacher.skills = "searchqa"
    config.teacher.span_tag = ""
    config.credit.invalid_penalty = 0.01
    config.loss.kl = 0.001
    config.optim.warmup_updates = 15
    config.eval.split = "test"
    config.eval.episodes = 512
    config.eval.temperature = 0.0
    return config
