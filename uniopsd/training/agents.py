"""A policy with its weights, from a run's checkpoint or from an untrained model."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

from uniopsd.cluster.devices import start_jax
from uniopsd.cluster.placement import checked_spec
from uniopsd.config import Config
from uniopsd.files import PathLike
from uniopsd.model.spec import ModelSpec, frozen_copy, new_learner
from uniopsd.records import Learner, Prompt, State, Weights
from uniopsd.rollout.conversation import fitted
from uniopsd.rollout.policy import Policy, open_policy
from uniopsd.rollout.request import Request
from uniopsd.rollout.sampler import complete, new_sampler
from uniopsd.store.checkpoints import SavedRun, Step, open_run
from uniopsd.store.models import StartingModel


@dataclasses.dataclass(frozen=True)
class Agent:
    policy: Policy
    state: State

    @property
    def weights(self) -> Weights:
        return self.state.policy_weights

    @property
    def step(self) -> int:
        return self.state.update

    def respond(
        self, prompts: Sequence[Prompt], temperature: float = 0.0, seed: int = 0
    ) -> list[str]:
        """One response to each prompt, with no constraint. Temperature 0 is greedy."""
        if isinstance(prompts, str):
            raise TypeError("Give a list of prompts.")
        chat = self.policy.chat
        requests = [
            Request(fitted(chat, prompt).prompt_ids, (seed, index), chat.limits.response)
            for index, prompt in enumerate(prompts)
        ]
        complete(new_sampler(self.policy, self.weights, len(requests), temperature), requests)
        return [chat.response(request.tokens) for request in requests]


def initial_state(model: StartingModel, folder: Path, spec: ModelSpec, seed: int) -> State:
    weights, base = model.weights(folder, spec, seed)
    return State(new_learner(spec, weights), base or frozen_copy(spec, weights), base)


def saved_agent(run: SavedRun) -> Agent:
    spec = checked_spec(run.config, str(run.folder.model), start_jax(run.config), training=False)
    policy = open_policy(run.config, spec, run.folder.model, run.other_template)
    return Agent(policy, run.checkpoints.policy(run.step, policy.spec))


def untrained_agent(config: Config) -> Agent:
    mesh, model = start_jax(config), StartingModel.of(config.model)
    spec, folder = checked_spec(config, model.name, mesh, training=False), model.fetch()
    policy = open_policy(config, spec, folder, config.model.chat_template)
    weights, base = model.weights(folder, policy.spec, config.seed)
    return Agent(policy, State(Learner(weights, {}, {}, 0), {}, base))


def load_policy(workdir: PathLike, step: Step = None) -> Agent:
    """A run's checkpoint, by default the newest, ready to `respond` to prompts."""
    return saved_agent(open_run(workdir, step))
