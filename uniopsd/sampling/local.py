"""Our own engine, which hands requests to the scheduler."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from uniopsd.records import Weights
from uniopsd.sampling.engine import Request, Response, SamplingParams
from uniopsd.sampling.policy_spec import PolicySpec
from uniopsd.sampling.scheduler import Scheduler, new_scheduler
from uniopsd.sampling.sequence import TokenSequence


class LocalEngine:
    """An `Engine` that samples on this host's devices."""

    def __init__(self, make_scheduler: Callable[[Weights, int, SamplingParams], Scheduler]) -> None:
        self._make_scheduler = make_scheduler
        self._scheduler: Scheduler | None = None
        self._requests: dict[TokenSequence, Request] = {}

    @classmethod
    def of(cls, policy: PolicySpec) -> "LocalEngine":
        return cls(functools.partial(new_scheduler, policy))

    def load(self, weights: Weights, sampling: SamplingParams, requests_at_once: int) -> None:
        self._scheduler = self._make_scheduler(weights, requests_at_once, sampling)

    def unload(self) -> None:
        self._scheduler = None
        self._requests.clear()

    def submit(self, requests: Sequence[Request]) -> None:
        assert self._scheduler, "The engine has no weights."
        for request in requests:
            sequence = TokenSequence(
                request.prompt_ids,
                request.seed,
                request.max_tokens,
                request.trie,
                request.stops,
                request.sampling,
            )
            self._requests[sequence] = request
            self._scheduler.add(sequence)

    def unfinished(self) -> list[tuple[Request, TokenSequence]]:
        """For a server, which streams the tokens so far, and may abandon a sequence."""
        return [(request, sequence) for sequence, request in self._requests.items()]

    def step(self) -> list[Response]:
        assert self._scheduler, "The engine has no weights."
        return [
            Response(
                self._requests.pop(sequence),
                np.array(sequence.tokens, np.int32),
                np.array(sequence.logprobs, np.float32),
            )
            for sequence in self._scheduler.step()
        ]
