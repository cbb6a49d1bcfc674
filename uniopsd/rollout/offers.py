"""Lays out a constrained step: each request reads its last choice, with all that it forced."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from uniopsd.model.packing import Options
from uniopsd.rollout.decoding import Unread
from uniopsd.rollout.request import Request, Seats

_FEWEST_READ, _MOST_READ = 8, 512  # tokens per replica
_SHORTEST_RUN = 16
_OPTIONS_PER_TOKEN = 32  # Room for options costs little, and more of it means fewer shapes.


class Offer(NamedTuple):
    unread: Unread
    options: Options
    asked: list[tuple[Request, int, slice]]  # those that can choose, and where their logits are
    run: int  # no request reads more tokens


def _power_of_two(count: int) -> int:
    return 1 << (count - 1).bit_length()


def _table(replicas: Sequence[Sequence[tuple[int, ...]]], width: int, idle: tuple) -> np.ndarray:
    """[field, replica, entry]"""
    table = np.full((len(replicas), width, len(idle)), idle, np.int32)
    for row, entries in zip(table, replicas, strict=True):
        row[: len(entries)] = np.reshape(entries, (-1, len(idle)))
    return np.moveaxis(table, -1, 0)


def next_offer(seats: Seats, coarse: bool) -> Offer:
    """Marks the tokens as read. `coarse` leaves out every second width, to compile less."""
    unread: list[list[Any]] = [[] for _ in seats]
    options: list[list[Any]] = [[] for _ in seats]
    asked, run = [], _SHORTEST_RUN
    for replica, (running, tokens, offered) in enumerate(zip(seats, unread, options, strict=True)):
        for slot, request in running.items():
            new = request.ids[request.cached :].tolist()
            fitting = new[: _MOST_READ - len(tokens)]
            tokens += [(slot, x, length) for length, x in enumerate(fitting, request.cached + 1)]
            request.cached, run = request.cached + len(fitting), max(run, len(fitting))
            if len(fitting) == len(new):
                start = len(offered)
                offered += [(token, len(tokens) - 1) for token in request.trie or ()]
                asked.append((request, replica, slice(start, len(offered))))
    width = _power_of_two(max(_FEWEST_READ, *map(len, unread)))
    width *= 2 if coarse and width.bit_length() % 2 else 1
    room = _power_of_two(max(_OPTIONS_PER_TOKEN * width, *map(len, options)))
    tables = Unread(*_table(unread, width, (0, 0, 0))), Options(*_table(options, room, (0, -1)))
    return Offer(*tables, asked, _power_of_two(run))
