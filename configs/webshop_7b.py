"""WebShop with Qwen2.5-7B-Instruct."""

from ml_collections import ConfigDict

from uniopsd.config import read_config


def get_config() -> ConfigDict:
    config = read_config("webshop_3b")
    config.model.name = "Qwen/Qwen2.5-7B-Instruct"
    return config
