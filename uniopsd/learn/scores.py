"""Scores sampled responses under frozen weights."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import PartitionSpec
from jax.typing import ArrayLike

from uniopsd.console.progress import progress
from uniopsd.model.packing import Batch, Layout, Pack, pack_rows
from uniopsd.model.scoring import Asked, PerTarget, score_targets, top_tokens
from uniopsd.model.sharding import constrain, put
from uniopsd.model.spec import ModelSpec, for_scoring
from uniopsd.records import (
    Allowed,
    Ids,
    Row,
    TopTokens,
    Turn,
    Values,
    Weights,
)
from uniopsd.text.chat import Chat


@functools.partial(jax.jit, static_argnums=0)
def score_pack(spec: ModelSpec, weights: Weights, pack: Pack, temperature: ArrayLike) -> PerTarget:
    """The log-probability of each target of a pack, on every device."""
    logprobs, _ = score_targets(spec, weights, pack, temperature)
    return constrain(logprobs, spec.mesh, PartitionSpec())


@functools.partial(jax.jit, static_argnums=(0, 4))
def top_of_pack(
    spec: ModelSpec, weights: Weights, pack: Pack, temperature: ArrayLike, k: int
) -> tuple[PerTarget, TopTokens]:
    """The same, and the k likeliest tokens in each target's place."""
    return constrain(top_tokens(spec, weights, pack, temperature, k), spec.mesh, PartitionSpec())


@functools.partial(jax.jit, static_argnums=0)
def _asked_of_pack(
    spec: ModelSpec, weights: Weights, pack: Pack, temperature: ArrayLike, asked: Asked
) -> jax.Array:
    _, _, logprobs = score_targets(spec, weights, pack, temperature, asked)
    return constrain(logprobs, spec.mesh, PartitionSpec())


def no_top(tokens: int, k: int) -> TopTokens:
    """For a response that no teacher scored. Every divergence from it is 0."""
    return TopTokens(np.full((tokens, k), -1, np.int32), np.zeros((tokens, k), np.float32))


class Scorer:
    """The one scoring function, from which both terms of every gap come."""

    def __init__(
        self,
        spec: ModelSpec,
        layout: Layout,
        temperature: float,
        check_stop: Callable[[], None] = lambda: None,
    ) -> None:
        self.spec = spec
        self.layout = layout
        self.check_stop = check_stop
        self.temperature = np.float32(temperature)

    def logprobs(
        self,
        weights: Weights,
        prompts: Sequence[Ids],
        responses: Sequence[Ids],
        allowed: Sequence[Allowed | None] | None = None,
    ) -> list[Values]:
        """The log-probability of each token of each response.

        It is renormalised over `allowed` where a row has that, and so exactly 0 for a forced token.
        """
        scores = [np.zeros(len(response), np.float32) for response in responses]

        def score(weights: Weights, batch: Batch) -> PerTarget:
            return score_pack(self.spec, weights, self._put(batch.pack), self.temperature)

        self._fill(scores, score, weights, prompts, responses, allowed)
        return scores

    def with_top(
        self, weights: Weights, prompts: Sequence[Ids], turns: Sequence[Turn], k: int
    ) -> list[tuple[Values, TopTokens]]:
        """The `logprobs` of each turn's response, and the k likeliest tokens in their places."""
        responses = [turn.response_ids for turn in turns]
        scores = [(np.zeros(len(ids), np.float32), no_top(len(ids), k)) for ids in responses]

        def score(weights: Weights, batch: Batch) -> tuple[PerTarget, TopTokens]:
            return top_of_pack(self.spec, weights, self._put(batch.pack), self.temperature, k)

        self._fill(scores, score, weights, prompts, responses, [turn.allowed for turn in turns])
        return scores

    def of_tokens(
        self, weights: Weights, turns: Sequence[Turn], asked: Sequence[Ids]
    ) -> list[np.ndarray]:
        """The log-probabilities of other tokens, [token, k], in the places of each response's."""
        scores = [np.zeros(ids.shape, np.float32) for ids in asked]

        def score(weights: Weights, batch: Batch) -> jax.Array:
            pack, ids = self._put((batch.pack, batch.spread(asked)))
            return _asked_of_pack(self.spec, weights, pack, self.temperature, ids)

        prompts = [turn.prompt_ids for turn in turns]
        responses = [turn.response_ids for turn in turns]
        self._fill(scores, score, weights, prompts, responses, [turn.allowed for turn in turns])
        return scores

    def _put(self, arrays: Any) -> Any:
        return put(arrays, self.spec.mesh)

    def _fill(
        self,
        results: Sequence[Any],
        score: Callable[[Weights, Batch], Any],
        weights: Weights,
        prompts: Sequence[Ids],
        responses: Sequence[Ids],
        allowed: Sequence[Allowed | None] | None,
    ) -> None:
        """Packs the rows, and copies what `score` gives for each target into its row's arrays."""
        if not prompts:
            return
        weights = for_scoring(self.spec, weights)

        def start(_: None, batch: Batch) -> tuple[None, Any]:
            return None, score(weights, batch)

        def read(batch: Batch, result: Any) -> None:
            packed = list(map(np.asarray, jax.tree.leaves(result)))
            for place in batch.places:
                for own, values in zip(jax.tree.leaves(results[place.row]), packed, strict=True):
                    own[place.scored] = values[place.lane, place.targets]
            job.advance(len(batch.places))
            self.check_stop()

        batches = pack_rows(prompts, responses, self.layout, self.spec.replicas, allowed=allowed)
        with progress("Scoring", len(prompts)) as job:
            self.spec.backend.fold(start, None, batches, read)

    def of_rows(
        self, weights: Weights, rows: Sequence[Row], prompts: Mapping[int, Ids]
    ) -> dict[int, Values]:
        """The log-probabilities of some rows' responses after these prompts, by row."""
        turns = [rows[index].turn for index in prompts]
        responses = [turn.response_ids for turn in turns]
        allowed = [turn.allowed for turn in turns]
        values = self.logprobs(weights, [*prompts.values()], responses, allowed)
        return dict(zip(prompts, values, strict=True))


class Teacher(NamedTuple):
    """A model that scores the student's responses: the student's own, or a second one."""

    chat: Chat
    scorer: Scorer
    weights: Weights
