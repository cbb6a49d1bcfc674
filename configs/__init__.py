"""The shipped experiments, installed as `uniopsd_configs`."""

from ml_collections import ConfigDict


def on_qwen35(config: ConfigDict) -> ConfigDict:
    """A benchmark's config with what all cells of the grid of arXiv 2610.19789 share.

    The model is the grid's smallest. `model.name` chooses Qwen/Qwen3.5-4B or Qwen/Qwen3.5-9B.
    """
    config.model.name = "Qwen/Qwen3.5-2B"
    config.model.template_options = '{"enable_thinking": false}'
    config.num_updates = 100
    config.loss.average = "row_all"  # Its micro-batches are single rows.
    config.eval.episodes = 0
    return config


def shrunk(config: ConfigDict) -> ConfigDict:
    """A paper's config on the packaged model, with a few short episodes."""
    config.model.name = "builtin:household"
    config.num_updates = 2
    config.env.max_turns = 3
    config.rollout.tasks = 2
    config.rollout.group_size = 2
    # The packaged tokenizer spells most words out, so prompts have about as many tokens as letters.
    config.rollout.max_prompt_tokens = 4096
    config.rollout.max_response_tokens = 16
    config.batch.sizes = 1
    config.eval.episodes = 4
    config.log.rows_every = 1
    return config
