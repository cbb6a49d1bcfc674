"""A prompt's tokens, and the response that has been sampled for it so far."""

import dataclasses
import hashlib
import json
from collections.abc import Sequence

import numpy as np

from uniopsd.records import Ids, Values
from uniopsd.sampling.constraint import Trie
from uniopsd.sampling.draw import lowest_kept
from uniopsd.sampling.engine import SamplingParams
from uniopsd.text.chat import Chat


@dataclasses.dataclass(eq=False)
class TokenSequence:
    prompt_ids: Ids
    seed: Sequence[int | str]  # The response depends on no slot, device, draft or neighbour.
    limit: int  # the most tokens in the response
    trie: Trie | None = None  # what a constraint still allows; empty once the response is whole
    stops: Sequence[str] = ()  # besides the run's
    sampling: SamplingParams | None = None  # in place of the scheduler's
    abandoned: bool = False  # Nobody waits for it, so it ends with its next burst.
    tokens: list[int] = dataclasses.field(default_factory=list)
    logprobs: list[float] = dataclasses.field(default_factory=list)
    cached: int = 0  # how many of `ids` the KV cache holds, once all launched work is done
    steps_in_flight: int = 0  # decode steps that were launched, and whose tokens are not here yet
    ended: bool = False

    def __post_init__(self) -> None:
        digest = hashlib.blake2b(json.dumps(self.seed).encode(), digest_size=8).digest()
        self.key = np.frombuffer(digest, "<u4")
        self._take_forced()

    @property
    def ids(self) -> Ids:
        return np.concatenate([self.prompt_ids, np.array(self.tokens, np.int32)])

    @property
    def length(self) -> int:
        return len(self.prompt_ids) + len(self.tokens)

    @property
    def to_prefill(self) -> int:
        """The tokens that the cache lacks, but for the newest, which a decode step reads."""
        return self.length - 1 - self.cached

    def extend(self, tokens: list[int], logprobs: list[float], chat: Chat) -> None:
        """Takes a burst's tokens, up to any stop string, and notes whether they end it."""
        checked = len(self.tokens)
        self.tokens += tokens
        self.logprobs += logprobs
        if count := chat.stop_after(self.tokens, checked, self.stops):
            self.limit = count
            del self.tokens[count:], self.logprobs[count:]
        self.cached = self.length - 1
        is_whole = len(self.tokens) >= self.limit or self.tokens[-1] in chat.end_tokens
        self.ended = is_whole or self.abandoned

    def choose(self, logits: Values, sampling: SamplingParams) -> None:
        """Draws one of the allowed tokens, whose logits these are, and takes all that it forces."""
        assert self.trie
        values = logits.astype(np.float64) / (sampling.temperature or 1.0)
        if sampling.top_k or sampling.top_p < 1:
            values[values < lowest_kept(values, sampling.top_k, sampling.top_p, np)] = -np.inf
        stream = hashlib.shake_128(self.key.tobytes() + len(self.tokens).to_bytes(4))
        uniform = (np.frombuffer(stream.digest(4 * len(values)), "<u4") + 0.5) / 2**32
        gumbel = -np.log(-np.log(uniform))
        index = np.argmax(values + gumbel if sampling.temperature else values)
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
        self.ended = self.trie == {}


BySlot = dict[int, TokenSequence]  # one replica's sequences, the oldest first
