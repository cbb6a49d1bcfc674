"""WebShop on a CPU: it checks the data and the whole loop, and learns nothing."""

from ml_collections import ConfigDict

from uniopsd.config import read_config
from uniopsd_configs import shrunk


def get_config() -> ConfigDict:
    config = shrunk(read_config("webshop_3b"))
    config.env.title_nouns = "words"  # It needs no download, and these scores compare with none.
    return config
