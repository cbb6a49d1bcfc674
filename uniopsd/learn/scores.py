"""Scores sampled responses under the frozen behaviour, teacher and reference models."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import PartitionSpec

from uniopsd.model.packing import Batch, Layout, Pack, pack_rows
from uniopsd.model.scoring import PerTarget, score_targets
from uniopsd.model.sharding import constrain, put
from uniopsd.model.spec import ModelSpec, Weights
from uniopsd.model.streams import in_streams
from uniopsd.progress import progress
from uniopsd.records import Allowed, Ids, Row, Values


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
        self,
        weights: Weights,
        prompts: Sequence[Ids],
        responses: Sequence[Ids],
        allowed: Sequence[Allowed | None] | None = None,
    ) -> list[Values]:
        """Renormalised over `allowed` where a row has it, and so exactly 0 for a forced token."""
        spec, scores = self.spec, [np.zeros(len(x), np.float32) for x in responses]

        def start(batch: Batch, stream: int) -> PerTarget:
            return score_pack(spec, weights, put(batch.pack, spec.mesh), self.temperature)

        batches = pack_rows(prompts, responses, self.layout, spec.replicas, allowed=allowed)
        with progress("Scoring", len(prompts)) as job:
            for batch, result in in_streams(spec.streams, batches, start):
                values = np.asarray(result)
                for place in batch.places:
                    scores[place.row][place.scored] = values[place.lane, place.targets]
                job.advance(len(batch.places))
                self.check_stop()
        return scores

    def of_rows(
        self, weights: Weights, rows: Sequence[Row], prompts: Sequence[Ids | None]
    ) -> list[Values | None]:
        """The log-probabilities of each row's response after its prompt, where it has one."""
        chosen = {i: prompt for i, prompt in enumerate(prompts) if prompt is not None}
        turns = [rows[i].turn for i in chosen]
        responses, allowed = [x.response_ids for x in turns], [x.allowed for x in turns]
        values = self.logprobs(weights, [*chosen.values()], responses, allowed)
        scores = dict(zip(chosen, values, strict=True))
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
