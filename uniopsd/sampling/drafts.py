"""Drafts: guesses at a sequence's next tokens, looked up in text that was seen before.

The text is the sequence itself and the rollout's newest responses, which include its group's and
its own earlier turns. The look-up runs on the devices, so a step never waits for the host.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from uniopsd.records import Ids
from uniopsd.sampling.sequence import TokenSequence

CORPUS_TOKENS = 32768
NO_TOKEN = -1

_LONGEST_MATCH = 8
_VOTERS = 64  # stretches of the text, each of which offers its best match
_LEAD_IN = 4  # tokens of a prompt that are kept before a response, to draft its start


class Corpus:
    """The newest responses, end to end and the oldest first. `send` gives them to the devices."""

    def __init__(self, send: Callable[[np.ndarray], None] = lambda _: None) -> None:
        self.tokens = np.full(CORPUS_TOKENS, NO_TOKEN, np.int32)
        self.added = 0  # response tokens, also those that have since dropped out
        self._sent = 0  # `added` when the devices last got it
        self._send = send
        send(self.tokens)

    def add(self, prompt_ids: Ids, response_ids: list[int]) -> None:
        parts = self.tokens, [NO_TOKEN], prompt_ids[-_LEAD_IN:], response_ids
        self.tokens = np.concatenate(parts, dtype=np.int32)[-CORPUS_TOKENS:]
        self.added += len(response_ids)

    def add_responses(self, ended: list[TokenSequence]) -> None:
        for sequence in ended:
            if sequence.trie is None:
                self.add(sequence.prompt_ids, sequence.tokens)
        # Sending it costs the host as much as a burst does, so small changes wait for more.
        if self.added - self._sent > min(self._sent, CORPUS_TOKENS) // 32:
            self._send(self.tokens)
            self._sent = self.added


def _shifted(values: Array, places: int, filling: int) -> Array:
    return jnp.pad(values[:-places], (places, 0), constant_values=filling)


def _vote(text: Int[Array, "position"], matched: Int[Array, "position"]) -> Array:
    """The token that the best matches go on with. Longer ones weigh more, and new ones win ties."""
    stretch = len(text) // _VOTERS
    lengths = jnp.where(text == NO_TOKEN, 0, matched).astype(jnp.int32).reshape(_VOTERS, stretch)
    length, offset = jnp.divmod((lengths * stretch + jnp.arange(stretch)).max(1), stretch)
    voter = jnp.arange(_VOTERS)
    offered = text[voter * stretch + offset]
    weights = jnp.where(length > 0, _VOTERS * 4**length + voter, 0)
    votes = jnp.where(offered[:, None] == offered, weights, 0).sum(1)
    return jnp.maximum(offered[votes.argmax()], 0)


def propose(
    own: Int[Array, "position"], length: Array, corpus: Int[Array, "position"], count: int
) -> Int[Array, "draft"]:
    """`count` tokens that may follow the first `length` of `own`."""
    own = jnp.where(jnp.arange(len(own)) < length, own, NO_TOKEN)
    padding = jnp.full(-(len(corpus) + len(own)) % _VOTERS, NO_TOKEN)
    text = jnp.concatenate([padding, corpus, own])
    previous = _shifted(text, 1, NO_TOKEN)

    # At each position, how many of the tokens before it match the sequence's end.
    matched = jnp.zeros(len(text), jnp.int8)
    unbroken = jnp.ones(len(text), bool)
    for back in range(1, _LONGEST_MATCH + 1):
        wanted = own[length - back]
        unbroken &= (back <= length) & (wanted != NO_TOKEN)
        unbroken &= _shifted(text, back, NO_TOKEN) == wanted
        matched += unbroken

    def draft(matched: Array, _: None) -> tuple[Array, Array]:
        token = _vote(text, matched)
        longer = jnp.minimum(_shifted(matched, 1, 0) + 1, _LONGEST_MATCH)
        return jnp.where(previous == token, longer, 0), token

    return jax.lax.scan(draft, matched, length=count)[1]
