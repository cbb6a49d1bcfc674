"""SmolLM2-135M-Instruct on a data set of your own, on two CPU cores. It needs `env.options`."""

from ml_collections import ConfigDict

from uniopsd.config import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.num_updates = 10
    config.model.name = "HuggingFaceTB/SmolLM2-135M-Instruct"
    config.model.lora_rank = 16
    config.env.id = "uniopsd_envs:Prompts-v0"
    config.env.max_turns = 2
    config.rollout.tasks = 6
    config.rollout.group_size = 6
    config.rollout.max_prompt_tokens = 512
    config.rollout.max_response_tokens = 40
    config.rollout.workers = 0
    config.teacher.max_prefix_tokens = 128
    config.loss.kl = 0.0
    config.optim.learning_rate = 3e-4
    config.optim.minibatch_rows = 40
    config.eval.split = "test"
    config.eval.every = 10
    config.log.rows_every = 5
    config.log.plot = True
    return config
