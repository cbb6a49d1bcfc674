"""Remembers which tokens each slot of the KV cache holds, so that a prompt computes only the rest.

A slot keeps them after its response has ended, until the slot or its blocks are needed.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from uniopsd.records import Ids

_COMPARED_AT_ONCE = 128


class Slot(NamedTuple):
    replica: int
    number: int


class PrefixCache:
    """Its arrays are [replica, slot, ...]. It remembers the first `most_tokens` of each slot."""

    def __init__(self, replicas: int, slots: int, most_tokens: int) -> None:
        self._tokens = np.zeros((replicas, slots, most_tokens), np.int32)
        self._lengths = np.zeros((replicas, slots), np.int64)
        self.last_used = np.zeros((replicas, slots), np.int64)
        self._clock = 0

    def hold(self, slot: Slot, ids: Ids) -> None:
        """Records that the slot holds these tokens, and no others."""
        ids = ids[: self._tokens.shape[-1]]
        self._clock += 1
        self._tokens[slot][: len(ids)] = ids
        self._lengths[slot] = len(ids)
        self.last_used[slot] = self._clock

    def truncate(self, capacities: np.ndarray) -> None:
        """Forgets the tokens that each slot no longer has blocks for."""
        self._lengths = np.minimum(self._lengths, capacities)

    def matches(self, ids: Ids) -> np.ndarray:
        """How many of the first `ids` each slot holds."""
        most_tokens = self._tokens.shape[-1]
        ids = ids[:most_tokens]
        held = self._tokens.reshape(self._lengths.size, most_tokens)
        lengths = np.zeros(len(held), np.int64)
        matching = np.flatnonzero(self._lengths)
        for start in range(0, len(ids), _COMPARED_AT_ONCE):
            part = ids[start : start + _COMPARED_AT_ONCE]
            same = held[matching, start : start + len(part)] == part
            whole = same.all(1)
            lengths[matching] += np.where(whole, len(part), same.argmin(1))
            matching = matching[whole]
        return np.minimum(lengths.reshape(self._lengths.shape), self._lengths)

    def hits(self, ids: Ids) -> np.ndarray:
        """The matches that cover most of `ids`. A shorter one is not worth another's slot."""
        matches = self.matches(ids)
        return np.where(2 * matches >= len(ids), matches, 0)

    def assign(self, prompts: Sequence[Ids], free: np.ndarray) -> list[Slot]:
        """For each prompt, the free slot with its best hit or the emptiest replica's oldest."""
        free = free.copy()
        hits = [self.hits(ids) for ids in prompts]
        slots = {}
        for index in sorted(range(len(prompts)), key=lambda index: -hits[index].max()):
            free_beside = np.broadcast_to(free.sum(1, keepdims=True), free.shape)
            least_to_most_important = -self.last_used, free_beside, hits[index], free
            best = np.lexsort([key.ravel() for key in least_to_most_important])[-1]
            slots[index] = Slot(*divmod(int(best), free.shape[1]))
            free[slots[index]] = False
        return [slots[index] for index in range(len(prompts))]
