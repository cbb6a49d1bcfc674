"""ALFWorld on a CPU: it checks the data and the whole loop, and learns nothing."""

from ml_collections import ConfigDict

from uniopsd.config import read_config
from uniopsd_configs import shrunk


def get_config() -> ConfigDict:
    return shrunk(read_config("alfworld_3b"))
