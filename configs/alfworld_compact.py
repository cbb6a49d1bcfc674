"""A small model learns the official ALFWorld games from compact prompts, on a CPU.

uniopsd imitate --config=alfworld_compact --out=runs/alfworld-warm
uniopsd train --config=alfworld_compact
"""

from ml_collections import ConfigDict

from uniopsd.config import read_config


def get_config() -> ConfigDict:
    config = read_config("alfworld_3b")
    config.num_updates = 40
    config.model.name = "runs/alfworld-warm"
    config.env.prompt_style = "compact"
    config.env.max_turns = 15
    config.rollout.max_prompt_tokens = 112
    config.rollout.max_response_tokens = 16
    config.rollout.slots = 128
    config.rollout.workers = 0
    config.teacher.max_prefix_tokens = 384
    config.teacher.span_tag = ""
    config.optim.learning_rate = 2e-4
    config.batch.tokens = 1024
    config.batch.lane_tokens = 128
    config.eval.every = 5
    config.eval.episodes = 0
    config.checkpoint.every = 10
    config.log.rows_every = 20
    config.log.plot = True
    # A brief warm start. A long one copies the expert, which wins nearly always.
    config.imitate.scratch_layers = 3
    config.imitate.episodes = 1500
    config.imitate.hindsight_share = 0.3
    config.imitate.steps = 500
    config.imitate.rows = 32
    config.imitate.learning_rate = 4e-3
    return config
