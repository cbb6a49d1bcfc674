"""ALFWorld with Qwen2.5-3B-Instruct, distilled on-policy from Qwen2.5-7B-Instruct."""

from ml_collections import ConfigDict

from uniopsd.config import read_config


def get_config() -> ConfigDict:
    config = read_config("alfworld_3b")
    config.method = "opd"
    config.teacher.model = "Qwen/Qwen2.5-7B-Instruct"
    return config
