"""The shipped experiments, installed as `uniopsd_configs`."""

from ml_collections import ConfigDict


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
