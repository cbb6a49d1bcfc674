"""The product's own update, with the workload's response lengths forced on it from outside."""

import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.update_workload import MODEL, new_chat, response_length
from uniopsd.cluster.devices import start_jax
from uniopsd.cluster.placement import checked_spec
from uniopsd.config import Config
from uniopsd.learn.methods import find_method
from uniopsd.learn.scores import Scorer
from uniopsd.model.packing import pack_rows
from uniopsd.records import Ids, Row
from uniopsd.rollout.policy import Policy
from uniopsd.rollout.pool import Pool
from uniopsd.rollout.request import Request
from uniopsd.store.models import StartingModel
from uniopsd.timing import stopwatch
from uniopsd.training.agents import initial_state
from uniopsd.training.metrics import update_metrics
from uniopsd.training.player import Player
from uniopsd.training.update import update


def _request(prompt_ids: Ids, seed: Sequence[Any], limit: int, trie: None) -> Request:
    return Request(prompt_ids, seed, response_length(*seed[-3:]))


class Product:
    def __init__(self, config: Config) -> None:
        self.spec = checked_spec(config, config.model.name, start_jax(config), training=True)
        self.config, self.pool = config, Pool(config)
        self.state = initial_state(
            StartingModel(config.model.name), Path(config.model.name), self.spec, config.seed
        )
        self.rows: list[Row] = []

    def update(self, tasks: Sequence[str]) -> dict[str, float]:
        # A new chat has tokenised nothing yet, as in a run whose prompts are ever new.
        config, method = self.config, find_method(self.config.method)
        self.policy = Policy(config, self.spec, new_chat(config))
        player = Player(self.policy, self.pool)
        scorer = Scorer(self.spec, self.policy.layout, config.rollout.temperature)
        with mock.patch("uniopsd.rollout.episodes.Request", _request), stopwatch() as seconds:
            self.state, results = update(self.state, tasks, method, player, scorer)
        self.rows = results.rows
        return update_metrics(self.state.update, results, seconds, config, method)

    def responses(self) -> dict[tuple[str, int, int], Ids]:
        return {
            (x.episode.group, x.episode.number, x.index): x.turn.response_ids for x in self.rows
        }

    def learning_work(self) -> dict[str, float]:
        """The FLOPs that the last gradient steps needed: none for padding or repeated tokens."""
        shapes, size = self.spec.architecture.shapes(), self.config.optim.minibatch_rows
        weights = sum(np.prod(shape) for name, shape in shapes.items() if name.endswith("kernel"))
        per_pair = 2 * MODEL["hidden_size"] * MODEL["num_hidden_layers"]
        products = distinct = written_out = room = 0
        for start in range(0, len(self.rows), size):
            turns = [row.turn for row in self.rows[start : start + size]]
            ids = [turn.prompt_ids for turn in turns], [turn.response_ids for turn in turns]
            for batch in pack_rows(*ids, self.policy.layout, 1):
                tokens = len({(x.lane, index) for x in batch.places for index in x.path})
                products += tokens * weights + (batch.pack.positions.sum() + tokens) * per_pair
                products += (batch.pack.sources >= 0).sum() * np.prod(shapes["embed"])
                distinct, room = distinct + tokens, room + batch.pack.tokens.size
                written_out += sum(len(place.path) for place in batch.places)
        shares = {"shared": 1 - distinct / written_out, "padding": 1 - distinct / room}
        return {"flops": 6.0 * float(products), **shares}

    def product_rate(self) -> float:
        """The best FLOP/s of a large float32 matrix product."""
        x, multiply, seconds = jnp.ones((2048, 2048)), jax.jit(jnp.matmul), []
        for _ in range(8):
            start = time.perf_counter()
            multiply(x, x).block_until_ready()
            seconds.append(time.perf_counter() - start)
        return 2 * len(x) ** 3 / min(seconds)
