"""A prompt, and the response that the sampler has given it so far."""

import dataclasses
import hashlib
import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from uniopsd.records import Ids, Values
from uniopsd.rollout.constraint import Trie


class Sampling(NamedTuple):
    """As in transformers, `top_k` cuts first, and `top_p` takes its share of what is left."""

    temperature: float
    top_k: int = 0
    top_p: float = 1.0


def lowest_kept(values: Any, top_k: int, top_p: float, xp: Any = np) -> Any:
    """The smallest of the logits that may be drawn. `xp` is NumPy or JAX's."""
    ranked = -xp.sort(-values)[: top_k or None]
    weights = xp.exp(ranked - ranked[0])
    before = xp.cumsum(weights) - weights
    return xp.where(before < top_p * weights.sum(), ranked, xp.inf).min()


@dataclasses.dataclass(eq=False)
class Request:
    prompt_ids: Ids
    seed: Sequence[Any]  # JSON values; the response depends on no slot, device or neighbour
    limit: int
    trie: Trie | None = None  # what a constraint still allows; empty once the response is whole
    tokens: list[int] = dataclasses.field(default_factory=list)
    logprobs: list[float] = dataclasses.field(default_factory=list)
    cached: int = 0  # the tokens of `ids` that the model has read

    def __post_init__(self) -> None:
        digest = hashlib.blake2b(json.dumps(self.seed).encode(), digest_size=8).digest()
        self.key = np.frombuffer(digest, "<u4")
        self._take_forced()

    @property
    def ids(self) -> Ids:
        return np.concatenate([self.prompt_ids, np.array(self.tokens, np.int32)])

    def choose(self, logits: Values, sampling: Sampling) -> None:
        """Draws one of the allowed tokens, whose logits these are, and all that it forces."""
        assert self.trie
        temperature, top_k, top_p = sampling
        values = logits.astype(np.float64) / (temperature or 1.0)
        if top_k or top_p < 1:
            values[values < lowest_kept(values, top_k, top_p)] = -np.inf
        stream = hashlib.shake_128(self.key.tobytes() + len(self.tokens).to_bytes(4))
        uniform = (np.frombuffer(stream.digest(4 * len(values)), "<u4") + 0.5) / 2**32
        index = np.argmax(values - np.log(-np.log(uniform)) if temperature else values)
        self._take(list(self.trie)[index], values[index] - np.logaddexp.reduce(values))
        self._take_forced()

    def _take(self, token: int, logprob: float) -> None:
        assert self.trie
        self.tokens.append(token)
        self.logprobs.append(logprob)
        self.trie = self.trie[token]

    def _take_forced(self) -> None:
        while self.trie and len(self.trie) == 1:
            self._take(next(iter(self.trie)), 0.0)


Seats = list[dict[int, Request]]  # for each replica, requests by their slot
