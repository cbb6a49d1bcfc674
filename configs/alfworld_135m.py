"""SmolLM2-135M-Instruct learns ALFWorld's pick-and-place games on two CPU cores."""

from ml_collections import ConfigDict

from uniopsd.config import read_config


def get_config() -> ConfigDict:
    config = read_config("alfworld_3b")
    config.num_updates = 20
    config.model.name = "HuggingFaceTB/SmolLM2-135M-Instruct"
    config.model.lora_rank = 16
    config.env.prompt_style = "brief"
    config.env.task_types = "pick_and_place"
    config.env.search = "blind"
    config.env.held_out = 300
    config.env.max_turns = 6
    config.rollout.constrain = True
    config.rollout.tasks = 8
    config.rollout.group_size = 4
    config.rollout.max_prompt_tokens = 96
    config.rollout.max_response_tokens = 32
    config.rollout.workers = 0
    config.teacher.max_prefix_tokens = 160
    config.teacher.span_tag = ""
    config.loss.kl = 0.0
    config.optim.learning_rate = 2e-4
    config.eval.split = "held_out"
    config.eval.episodes = 0
    config.eval.every = 10
    config.checkpoint.every = 5
    config.log.rows_every = 10
    config.log.plot = True
    config.imitate.first = True
    config.imitate.episodes = 200
    config.imitate.hindsight_share = 0.2
    config.imitate.steps = 40
    config.imitate.rows = 12
    config.imitate.learning_rate = 5e-4
    return config
