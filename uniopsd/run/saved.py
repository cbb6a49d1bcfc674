"""Opens a run's checkpoints, or an untrained model, as a policy."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from uniopsd.config import Config, MeshConfig, flatten
from uniopsd.errors import UserError
from uniopsd.files import PathLike
from uniopsd.model import source
from uniopsd.model.spec import Weights
from uniopsd.rollout.policy import Policy
from uniopsd.rollout.request import Request
from uniopsd.rollout.sampler import Sampler
from uniopsd.run import loading
from uniopsd.run.checkpoints import Checkpoints
from uniopsd.run.state import restore_weights
from uniopsd.run_folder import RunFolder, best_update

Step = int | str | None  # a number, "best", or None for the newest


@dataclasses.dataclass(frozen=True)
class SavedRun:
    folder: RunFolder
    config: Config
    checkpoints: Checkpoints
    step: int


def open_run(workdir: PathLike, step: Step, overrides: Mapping[str, Any] | None = None) -> SavedRun:
    """A run's config for the devices that are here, and one of its steps."""
    folder = RunFolder.find(workdir)
    config = folder.config(flatten({"mesh": MeshConfig()}) | dict(overrides or {}))
    if config.model.lora_rank != (rank := folder.config().model.lora_rank):
        raise UserError(
            f"{folder.path} was trained with model.lora_rank={rank}. Leave that as it is."
        )
    checkpoints = Checkpoints(folder.checkpoint_dir(config))
    steps = checkpoints.steps()
    if step == "best" and (step := best_update(folder.metrics(), steps)) is None:
        raise UserError(f"No checkpoint in {folder.path} was evaluated. Give --step a number.")
    if step is None and steps:
        step = steps[-1]
    if str(step) not in map(str, steps):
        known = ", ".join(map(str, steps)) or "none yet"
        raise UserError(
            f"There is no checkpoint {step or ''} in {checkpoints.folder}. It has: {known}."
        )
    return SavedRun(folder, config, checkpoints, int(str(step)))


@dataclasses.dataclass(frozen=True)
class Agent:
    """A policy with its weights."""

    policy: Policy
    weights: Weights
    step: int = 0

    def respond(self, prompts: Sequence[str], temperature: float = 0.0, seed: int = 0) -> list[str]:
        """One response to each prompt. Temperature 0 is greedy."""
        if isinstance(prompts, str):
            raise TypeError("Give a list of prompts.")
        chat = self.policy.chat
        fitted = map(chat.fit_prompt, prompts)
        requests = [
            Request(chat.prompt_ids(prompt), (seed, index), chat.limits.response)
            for index, prompt in enumerate(fitted)
        ]
        Sampler(self.policy, self.weights, len(requests), temperature).complete(requests)
        return [chat.decode(request.tokens) for request in requests]


def saved_agent(run: SavedRun) -> Agent:
    mesh = loading.start_jax(run.config)
    spec = loading.checked_spec(run.config, str(run.folder.model), mesh, training=False)
    policy = loading.open_policy(run.config, spec, run.folder.model)
    return Agent(policy, restore_weights(run.checkpoints, run.step, policy.spec), run.step)


def untrained_agent(config: Config) -> Agent:
    name = config.model.name
    spec = loading.checked_spec(config, name, loading.start_jax(config), training=False)
    policy = loading.open_policy(config, spec, folder := source.model_folder(name, weights=True))
    weights, base = loading.starting_weights(folder, policy.spec, config.seed)
    return Agent(policy, base | weights)


def load_policy(workdir: PathLike, step: Step = None) -> Agent:
    """A run's checkpoint, by default the newest, ready to `respond` to prompts."""
    return saved_agent(open_run(workdir, step))
