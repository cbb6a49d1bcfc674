"""Search-QA with Qwen3.5, as in the grid of arXiv 2610.19789 but for the retriever."""

from ml_collections import ConfigDict

from uniopsd.config import read_config
from uniopsd_configs import on_qwen35


def get_config() -> ConfigDict:
    config = on_qwen35(read_config("searchqa_3b"))
    config.rollout.tasks = 64
    config.loss.kl = 0.01
    config.optim.warmup_updates = 0
    config.eval.split = "test_subset"
    return config
