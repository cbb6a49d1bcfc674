"""ALFWorld with a LoRA adapter on Qwen2.5-3B-Instruct, for one A100-40GB. Not from the paper."""

from ml_collections import ConfigDict

from uniopsd.config import read_config


def get_config() -> ConfigDict:
    config = read_config("alfworld_3b")
    config.model.lora_rank = 16
    # Adapters usually take about ten times the rate of full training. This one is not tuned.
    config.optim.learning_rate = 1e-5
    return config
