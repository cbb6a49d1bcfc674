"""A new small model learns the official ALFWorld games on a CPU, warm start included."""

from ml_collections import ConfigDict

from uniopsd.config import read_config


def get_config() -> ConfigDict:
    config = read_config("alfworld_compact")
    config.num_updates = 30
    config.model.name = ""  # The warm start builds it.
    config.env.prompt_style = "brief"
    config.env.max_turns = 10
    config.env.held_out = 500
    config.rollout.constrain = True
    config.rollout.max_prompt_tokens = 64
    config.rollout.max_response_tokens = 24
    config.optim.learning_rate = 5e-4
    config.eval.final_split = "held_out"
    config.log.rows_every = 15
    # The demonstrator carries things well but searches blindly: where to look is left to learn.
    config.env.search = "blind"
    config.imitate.first = True
    config.imitate.episodes = 1500
    config.imitate.steps = 600
    return config
