"""Constrained sequences that face the same choice share one pass through the model.

A group's episodes often meet the same prompt and begin their responses alike. Each still draws with
its own noise.
"""

import hashlib

import numpy as np

from uniopsd.records import Values
from uniopsd.sampling.engine import SamplingParams
from uniopsd.sampling.sequence import BySlot, TokenSequence


def _tokens_so_far(sequence: TokenSequence) -> bytes:
    return hashlib.blake2b(sequence.ids.tobytes(), digest_size=16).digest()


class KnownChoices:
    """The logits of the options that one snapshot of the weights has met, by what came before."""

    def __init__(self) -> None:
        self._logits: dict[bytes, dict[int, float]] = {}

    def remember(self, sequence: TokenSequence, logits: Values) -> None:
        """Keeps the logits of the sequence's present options."""
        known = self._logits.setdefault(_tokens_so_far(sequence), {})
        for token, logit in zip(sequence.trie or (), logits.tolist(), strict=True):
            known.setdefault(token, logit)

    def advance(self, sequence: TokenSequence, sampling: SamplingParams) -> None:
        """Makes the sequence's choices for as long as the logits of all its options are known."""
        while sequence.trie:
            known = self._logits.get(_tokens_so_far(sequence), {})
            if not sequence.trie.keys() <= known.keys():
                return
            sequence.choose(np.array([known[token] for token in sequence.trie]), sampling)


def with_new_choices(running: list[BySlot]) -> list[BySlot]:
    """Those with an option that no older sequence has after the same tokens. The others wait."""
    asked: dict[bytes, set[int]] = {}
    chosen: list[BySlot] = [{} for _ in running]
    for sequences, kept in zip(running, chosen, strict=True):
        for slot, sequence in sequences.items():
            options = asked.setdefault(_tokens_so_far(sequence), set())
            if not options.issuperset(sequence.trie or ()):
                options.update(sequence.trie or ())
                kept[slot] = sequence
    return chosen
