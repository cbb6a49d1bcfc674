"""Remembers which tokens each slot of the KV cache holds, so that a prompt computes only the rest.

A slot keeps them after its response has ended, until another request takes it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from uniopsd.model.packing import Batch
from uniopsd.records import Ids
from uniopsd.rollout.request import Seats

_COMPARED_AT_ONCE = 128

Seat = tuple[int, int]  # replica and slot


class Moves(NamedTuple):
    """How a pack gets into the cache. A replica's tokens are numbered lane after lane."""

    held_at: np.ndarray  # [2, replica, token]: the slot and position of each that the cache holds
    fresh: list[np.ndarray]  # for each replica, the tokens that it does not
    slots: np.ndarray  # [replica, request]: the slots to fill, then -1
    sources: np.ndarray  # [replica, request, position]: the tokens to fill them with


class Prefixes:
    def __init__(self, replicas: int, slots: int, tokens: int) -> None:
        self._held = np.full((replicas, slots, tokens), -1, np.int32)
        self._used, self._clock = np.zeros((replicas, slots), np.int64), 0

    def hold(self, seat: Seat, ids: Ids) -> None:
        self._held[seat][: len(ids)], self._held[seat][len(ids) :] = ids, -1
        self._used[seat] = self._clock = self._clock + 1

    def _common(self, ids: Ids) -> np.ndarray:
        """[replica, slot]: how many of the first tokens each slot holds."""
        held = self._held.reshape(self._used.size, -1)
        lengths, alive = np.zeros(len(held), np.int64), np.arange(len(held))
        for start in range(0, len(ids), _COMPARED_AT_ONCE):
            part = ids[start : start + _COMPARED_AT_ONCE]
            same = held[alive, start : start + len(part)] == part
            whole = same.all(1)
            lengths[alive] += np.where(whole, len(part), same.argmin(1))
            alive = alive[whole]
        return lengths.reshape(self._used.shape)

    def _worth(self, ids: Ids) -> np.ndarray:
        common = self._common(ids)
        return np.where(2 * common >= len(ids), common, 0)

    def worth(self, ids: Ids) -> int:
        """The longest prefix that is held, if it is most of `ids`."""
        return int(self._worth(ids).max())

    def seat(self, prompts: Sequence[Ids], running: Seats) -> list[Seat]:
        """The free slot that holds most of each prompt, or else the emptiest replica's oldest."""
        free = np.ones(self._used.shape, bool)
        for replica, slots in enumerate(running):
            free[replica, list(slots)] = False
        worths, seats = [self._worth(ids) for ids in prompts], {}
        for index in sorted(range(len(prompts)), key=lambda i: -worths[i].max()):
            spare = np.broadcast_to(free.sum(1, keepdims=True), free.shape)
            ranked = np.lexsort([x.ravel() for x in (-self._used, spare, worths[index], free)])
            seats[index] = divmod(int(ranked[-1]), free.shape[1])
            free[seats[index]] = False
        return [seats[index] for index in range(len(prompts))]

    def moves(
        self, batch: Batch, prompts: Sequence[Ids], seats: Sequence[Seat], capacity: int
    ) -> Moves:
        """From here on, the rows' slots count as holding their prompts but for the last token."""
        (replicas, count), width = self._used.shape, batch.pack.tokens.shape[1]
        tokens, filled = batch.pack.tokens.size // replicas, [0] * replicas
        held_at, missing = np.zeros((2, replicas, tokens), np.int32), np.zeros((replicas, tokens))
        slots = np.full((replicas, count), -1, np.int32)
        sources = np.zeros((replicas, count, capacity), np.int32)
        for place in batch.places:
            (replica, slot), path = seats[place.row], place.lane * width % tokens + place.path
            common = self._common(prompts[place.row][:-1])[replica]
            held_at[0, replica, path[: common.max()]] = common.argmax()
            held_at[1, replica, path[: common.max()]] = np.arange(common.max())
            missing[replica, path[common.max() :]] = True
            slots[replica, filled[replica]] = slot
            sources[replica, filled[replica], : len(path)] = path
            filled[replica] += 1
        for place in batch.places:
            self.hold(seats[place.row], prompts[place.row][:-1])
        return Moves(held_at, [*map(np.flatnonzero, missing)], slots, sources)
