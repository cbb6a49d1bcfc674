"""The quickstart, stopped while it is still learning, for comparing methods."""

from ml_collections import ConfigDict

from uniopsd.config import read_config


def get_config() -> ConfigDict:
    config = read_config("quickstart")
    config.num_updates = 30
    config.checkpoint.every = 0
    config.log.rows_every = 15
    config.log.plot = False
    return config
