import json
from pathlib import Path

from uniopsd import read_config


def price(item: int):
    """What an item costs."""
    return item * 3 % 89 + 10


def stock(item: int):
    """How many of an item are left."""
    return item * 7 % 89


def aisle(item: int):
    """Where an item is."""
    return item * 11 % 83 + 1


def get_config():
    options = {"file": str(Path(__file__).with_name("questions.jsonl")), "eval_share": 0.4}
    options["tools"] = ["shop:price", "shop:stock", "shop:aisle"]
    options["reward"] = "uniopsd_envs.rewards:numeric"
    config = read_config("prompts_135m")
    config.env.options = json.dumps(options)
    return config
