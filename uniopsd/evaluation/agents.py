"""A policy with its weights, from a run's checkpoint or from an untrained model."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

from uniopsd.cluster.devices import start_jax
from uniopsd.cluster.placement import checked_spec
from uniopsd.config import Config
from uniopsd.env.pool import Pool
from uniopsd.files import PathLike
from uniopsd.model.spec import ModelSpec, frozen_copy, new_learner
from uniopsd.records import Learner, Prompt, State, Weights
from uniopsd.rollout.collector import Collector
from uniopsd.sampling.engine import SamplingParams
from uniopsd.sampling.local import LocalEngine
from uniopsd.sampling.policy import Policy, open_policy
from uniopsd.sampling.responder import EngineResponder, Query
from uniopsd.store.checkpoints import SavedRun, Step, open_run
from uniopsd.store.models import StartingModel


@dataclasses.dataclass(frozen=True)
class Agent:
    """A model that can respond."""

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
        queries = [Query(prompt, (seed, index)) for index, prompt in enumerate(prompts)]
        engine = LocalEngine.of(self.policy)
        engine.load(self.weights, SamplingParams(temperature), len(queries))
        model = EngineResponder(self.policy.chat, engine)
        model.submit(queries)
        texts: dict[Query, str] = {}
        while model.busy:
            texts |= {reply.query: reply.text for reply in model.step()}
        return [texts[query] for query in queries]


def collector_of(policy: Policy, pool: Pool) -> Collector:
    """One that samples with our own engine."""
    return Collector(policy.config, policy.chat, LocalEngine.of(policy), pool)


def initial_state(model: StartingModel, folder: Path, spec: ModelSpec, seed: int) -> State:
    weights, base = model.weights(folder, spec, seed)
    return State(new_learner(spec, weights), base or frozen_copy(spec, weights), base)


def saved_agent(run: SavedRun) -> Agent:
    """A run's checkpoint, on the devices that are here."""
    mesh = start_jax(run.config)
    spec = checked_spec(run.config, str(run.folder.model), mesh, training=False)
    policy = open_policy(run.config, spec, run.folder.model, run.other_template)
    return Agent(policy, run.checkpoints.policy(run.step, policy.spec))


def untrained_agent(config: Config) -> Agent:
    """The model that a run of this config would start from."""
    mesh = start_jax(config)
    model = StartingModel.of(config.model)
    spec = checked_spec(config, model.name, mesh, training=False)
    folder = model.fetch()
    policy = open_policy(config, spec, folder, config.model.chat_template)
    weights, base = model.weights(folder, policy.spec, config.seed)
    return Agent(policy, State(Learner(weights, {}, {}, 0), {}, base))


def load_policy(workdir: PathLike, step: Step = None) -> Agent:
    """A run's checkpoint, by default the newest, ready to `respond` to prompts."""
    return saved_agent(open_run(workdir, step))
