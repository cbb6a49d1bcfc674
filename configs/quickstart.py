"""A small model learns a small household game on a laptop, with the paper's credit constants."""

from ml_collections import ConfigDict

from uniopsd.config import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.num_updates = 80
    config.model.name = "builtin:household"
    config.env.id = "uniopsd_envs:Household-v0"
    config.env.max_turns = 7
    config.rollout.max_prompt_tokens = 128
    config.rollout.max_response_tokens = 4
    config.rollout.slots = 128
    config.rollout.workers = 0
    config.teacher.max_prefix_tokens = 128
    config.teacher.skills = "household"
    config.teacher.span_tag = ""
    config.optim.learning_rate = 3e-4
    config.batch.tokens = 1024
    config.batch.lane_tokens = 128
    config.batch.sizes = 2
    config.eval.every = 10
    config.eval.split = "test"
    config.eval.episodes = 512
    config.checkpoint.every = 20
    config.log.rows_every = 20
    config.log.plot = True
    # `uniopsd imitate --config=quickstart` rebuilds the packaged model from these.
    config.imitate.scratch_layers = 2
    config.imitate.episodes = 15000
    config.imitate.hindsight_share = 0.6
    config.imitate.steps = 4000
    config.imitate.rows = 56
    config.imitate.learning_rate = 8e-3
    return config
