"""Scores sampled responses under the frozen behaviour, teacher and reference models."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import PartitionSpec

from uniopsd.model.packing import Batch, Layout, Pack, pack_rows
from uniopsd.model.scoring import PerTarget, score_targets
from uniopsd.model.sharding import constrain, put
from uniopsd.model.spec import ModelSpec
from uniopsd.progress import progress
from uniopsd.records import Allowed, Ids, Row, Scores, State, Taught, Values, Weights
from uniopsd.timing import phase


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

        def start(_: None, batch: Batch) -> tuple[None, PerTarget]:
            return None, score_pack(spec, weights, put(batch.pack, spec.mesh), self.temperature)

        def read(batch: Batch, result: PerTarget) -> None:
            values = np.asarray(result)
            for place in batch.places:
                scores[place.row][place.scored] = values[place.lane, place.targets]
            job.advance(len(batch.places))
            self.check_stop()

        batches = pack_rows(prompts, responses, self.layout, spec.replicas, allowed=allowed)
        with progress("Scoring", len(prompts)) as job:
            spec.tuning.fold(start, lambda: None, batches, read)
        return scores

    def of_rows(
        self, weights: Weights, rows: Sequence[Row], prompts: Mapping[int, Ids]
    ) -> dict[int, Values]:
        """The log-probabilities of some rows' responses after these prompts, by row."""
        turns = [rows[index].turn for index in prompts]
        responses, allowed = [x.response_ids for x in turns], [x.allowed for x in turns]
        values = self.logprobs(weights, [*prompts.values()], responses, allowed)
        return dict(zip(prompts, values, strict=True))

    def scores(
        self,
        state: State,
        rows: Sequence[Row],
        taught: Mapping[int, Taught],
        reference: bool,
        rescore: bool = False,
    ) -> list[Scores]:
        """Each row's behaviour and reference log-probabilities, and its gaps: 0 unless `taught`."""
        plain = {index: row.turn.prompt_ids for index, row in enumerate(rows)}
        with phase("teacher"):
            prompts = {index: x.prompt_ids for index, x in taught.items()}
            teacher = self.of_rows(state.policy_weights | state.stale_teacher, rows, prompts)
        with phase("behaviour"):
            # In float32 the sampler's own numbers agree with ours, and serve for untaught rows.
            trusted = self.spec.dtype == "float32" and not rescore
            prompts = {i: plain[i] for i in taught} if trusted else plain
            behaviour = self.of_rows(state.policy_weights, rows, prompts)
        with phase("reference"):
            start = self.of_rows(state.reference, rows, plain if reference else {})
        scores = []
        for index, row in enumerate(rows):
            own = behaviour.get(index, row.turn.logprobs)
            gaps = teacher[index] - own if index in taught else np.zeros_like(own)
            scores.append(Scores(own, start.get(index, own), gaps, *taught.get(index, ("", None))))
        return scores
