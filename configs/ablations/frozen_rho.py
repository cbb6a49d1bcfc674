"""With the correlation frozen at 0.25."""

from ml_collections import ConfigDict

from uniopsd.config import read_config


def get_config() -> ConfigDict:
    config = read_config("alfworld_3b")
    config.method = "frozen_rho"
    return config
