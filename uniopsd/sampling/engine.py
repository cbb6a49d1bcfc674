"""The contract of a sampler: weights and token ids in, ids and log-probabilities out."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, Protocol

from uniopsd.records import Ids, Values, Weights
from uniopsd.sampling.constraint import Trie


class SamplingParams(NamedTuple):
    """As in transformers, `top_k` cuts first, and `top_p` takes its share of what is left."""

    temperature: float
    top_k: int = 0
    top_p: float = 1.0


@dataclasses.dataclass(frozen=True, eq=False)
class Request:
    """One prompt that wants a response."""

    prompt_ids: Ids
    seed: Sequence[int | str]  # all that the response's noise depends on
    max_tokens: int
    trie: Trie | None = None  # the only responses that a constraint allows
    stops: Sequence[str] = ()  # besides the run's
    sampling: SamplingParams | None = None  # in place of those that were loaded


class Response(NamedTuple):
    request: Request
    token_ids: Ids
    logprobs: Values


class Engine(Protocol):
    """Requests go in, and responses come out in the order in which they end.

    An engine is made for one model, and knows the tokens and strings that end its responses.
    """

    def load(self, weights: Weights, sampling: SamplingParams, requests_at_once: int) -> None:
        """Takes a frozen copy of the weights. Every host calls this at the same time."""

    def unload(self) -> None:
        """Frees the copy and the cache, since learning needs the memory."""

    def submit(self, requests: Sequence[Request]) -> None:
        """Queues requests, without waiting for their responses."""

    def step(self) -> list[Response]:
        """Works for a short while, and returns the responses that ended meanwhile."""
