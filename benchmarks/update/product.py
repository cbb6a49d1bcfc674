"""The product's own update, with the workload's response lengths forced on it from outside."""

import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp

from benchmarks.update.workload import new_chat, response_length
from benchmarks.work import learning_work
from uniopsd.cluster.devices import start_jax
from uniopsd.cluster.placement import checked_spec
from uniopsd.config import Config
from uniopsd.console.timing import stopwatch
from uniopsd.env.pool import Pool
from uniopsd.evaluation.agents import collector_of, initial_state
from uniopsd.learn.scores import Scorer
from uniopsd.methods.table import method_of
from uniopsd.records import Ids, Row
from uniopsd.rollout.source import play_update
from uniopsd.sampling import local
from uniopsd.sampling.policy_spec import PolicySpec
from uniopsd.sampling.sequence import TokenSequence
from uniopsd.store.models import StartingModel
from uniopsd.training.metrics import update_metrics
from uniopsd.training.setup import Setup
from uniopsd.training.update import update


def _with_drawn_length(prompt_ids: Ids, seed: Sequence[Any], *_: object) -> TokenSequence:
    """A sequence whose limit is the workload's length for its group, episode and turn."""
    return TokenSequence(prompt_ids, seed, response_length(*seed[-3:]))


class Product:
    def __init__(self, config: Config) -> None:
        name = config.model.name
        self.config = config
        self.spec = checked_spec(config, name, start_jax(config), training=True)
        self.pool = Pool(config)
        self.state = initial_state(StartingModel(name), Path(name), self.spec, config.seed)
        self.rows: Sequence[Row] = []

    def update(self, tasks: Sequence[str]) -> dict[str, float]:
        config = self.config
        method = method_of(config)
        # A new chat has tokenised nothing yet, as in a run whose prompts are ever new.
        self.policy = PolicySpec(config, self.spec, new_chat(config))
        collector = collector_of(self.policy, self.pool)
        number = self.state.update + 1
        scorer = Scorer(self.spec, self.policy.layout, config.rollout.temperature)
        setup = Setup(config, method, self.policy.chat, scorer)
        with mock.patch.object(local, "TokenSequence", _with_drawn_length), stopwatch() as seconds:
            _, episodes = play_update(collector, number, tasks, self.state.policy_weights)
            self.state, results = update(self.state, episodes, setup)
        self.rows = results.experience.rows
        return update_metrics(episodes, results, seconds, method)

    def responses(self) -> dict[tuple[str, int, int], Ids]:
        """The last update's responses, by group, episode and turn."""
        return {
            (row.episode.group, row.episode.number, row.index): row.turn.response_ids
            for row in self.rows
        }

    def learning_work(self) -> dict[str, float]:
        """The FLOPs that the last gradient steps needed: none for padding or repeated tokens."""
        turns = [row.turn for row in self.rows]
        work = learning_work(turns, self.config.optim.minibatch_rows, self.policy.layout)
        return {
            "flops": 3.0 * work.forward_flops(self.spec.architecture),
            "shared": 1 - work.tokens / work.written_out,
            "padding": 1 - work.tokens / work.room,
        }

    def product_rate(self) -> float:
        """The best FLOP/s of a large float32 matrix product."""
        matrix = jnp.ones((2048, 2048))
        multiply = jax.jit(jnp.matmul)
        seconds = []
        for _ in range(8):
            start = time.perf_counter()
            multiply(matrix, matrix).block_until_ready()
            seconds.append(time.perf_counter() - start)
        return 2 * len(matrix) ** 3 / min(seconds)
