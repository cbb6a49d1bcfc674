"""ScienceWorld with Qwen3.5, as in the grid of arXiv 2610.19789."""

from ml_collections import ConfigDict

from uniopsd.config import read_config
from uniopsd_configs import on_qwen35


def get_config() -> ConfigDict:
    return on_qwen35(read_config("scienceworld_3b"))
