"""Fusion without token modulation: λ = 0."""

from ml_collections import ConfigDict

from uniopsd.config import read_config


def get_config() -> ConfigDict:
    config = read_config("alfworld_3b")
    config.credit.lambda_0 = 0.0
    return config
