"""A small random Qwen3.5 on ScienceWorld, with no download: it checks the whole loop on a CPU."""

from ml_collections import ConfigDict

from uniopsd.config import read_config
from uniopsd_configs import shrunk


def get_config() -> ConfigDict:
    config = shrunk(read_config("scienceworld_3b"))
    config.model.name = "builtin:qwen3.5"
    config.env.task_lists = "simulator"
    config.rollout.workers = 1  # Each starts a JVM.
    return config
