"""Scores sampled responses under the frozen behaviour, teacher and reference models."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import PartitionSpec

from uniopsd.model.packing import Layout, Pack, pack_rows
from uniopsd.model.scoring import PerTarget, score_targets
from uniopsd.model.sharding import constrain, put
from uniopsd.model.spec import ModelSpec, Weights
from uniopsd.records import Ids, Row, Values


@functools.partial(jax.jit, static_argnums=0)
def score_pack(spec: ModelSpec, weights: Weights, pack: Pack, temperature: Any) -> PerTarget:
    return constrain(score_targets(spec, weights, pack, temperature)[0], spec.mesh, PartitionSpec())


class Scorer:
    """The one scoring function, from which both terms of every gap come."""

    def __init__(
        self,
        spec: ModelSpec,
        layout: Layout,
        temperature: float,
        check_stop: Callable[[], None] = lambda: None,
    ) -> None:
        self.spec, self.layout, self.check_stop = spec, layout, check_stop
        self.temperature = np.float32(temperature)

    def logprobs(
        self, weights: Weights, prompts: Sequence[Ids], responses: Sequence[Ids]
    ) -> list[Values]:
        spec = self.spec
        scores: dict[int, Values] = {}
        started = (
            (batch, score_pack(spec, weights, put(batch.pack, spec.mesh), self.temperature))
            for batch in pack_rows(prompts, responses, self.layout, spec.replicas)
        )
        # Looking one pack ahead keeps the devices busy while the host packs.
        padded: Any = itertools.chain(started, [None])
        for (batch, result), _ in itertools.pairwise(padded):
            values = np.asarray(result)
            scores |= {place.row: values[place.lane, place.targets] for place in batch.places}
            self.check_stop()
        return [scores[row] for row in range(len(prompts))]

    def of_rows(
        self, weights: Weights, rows: Sequence[Row], prompts: Sequence[Ids | None]
    ) -> list[Values | None]:
        """The log-probabilities of each row's response after its prompt, where it has one."""
        chosen = {i: prompt for i, prompt in enumerate(prompts) if prompt is not None}
        responses = [rows[i].turn.response_ids for i in chosen]
        scores = dict(
            zip(chosen, self.logprobs(weights, [*chosen.values()], responses), strict=True)
        )
        return [scores.get(i) for i in range(len(rows))]

    def behaviour(
        self, weights: Weights, rows: Sequence[Row], taught: Sequence[bool]
    ) -> list[Values]:
        """In float32 the sampler's own numbers agree with ours, and serve for untaught rows."""
        exact = self.spec.dtype == "float32"
        pairs = zip(rows, taught, strict=True)
        prompts = [
            row.turn.prompt_ids if is_taught or not exact else None for row, is_taught in pairs
        ]
        scores = zip(rows, self.of_rows(weights, rows, prompts), strict=True)
        return [row.turn.logprobs if values is None else values for row, values in scores]
