"""The setting of docs/results/study.md: SmolLM2-135M on ALFWorld, with the fusion on."""

from ml_collections import ConfigDict

from uniopsd.config import read_config


def get_config() -> ConfigDict:
    config = read_config("alfworld_135m")
    config.num_updates = 10
    config.rollout.group_size = 8
    config.optim.learning_rate = 1e-3
    # Only a warm start that has learnt to read a peer gives the controller a correlation to go on.
    config.imitate.hindsight_share = 1.0
    config.imitate.steps = 100
    return config
