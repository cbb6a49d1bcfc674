"""Replaces groups whose episodes all earned the same, since they give no outcome credit."""

import itertools
from collections.abc import Callable

from uniopsd.records import Episode


def with_signal(
    play_round: Callable[[int], list[Episode]], rounds: int
) -> tuple[list[Episode], list[Episode]]:
    """Plays rounds until a batch's worth of groups have differing returns.

    It returns all episodes played, and the one batch of them to learn from. Where the rounds find
    too few such groups, the earliest others fill the batch.
    """
    played: list[Episode] = []
    for round_number in range(rounds):
        played += play_round(round_number)
        by_group = itertools.groupby(played, lambda episode: episode.group)
        groups = [list(members) for _, members in by_group]
        batch_size = len(groups) // (round_number + 1)
        is_uniform = [len({episode.total_reward for episode in group}) == 1 for group in groups]
        if is_uniform.count(False) >= batch_size:
            break
    useful_first = sorted(range(len(groups)), key=lambda index: is_uniform[index])
    kept = sorted(useful_first[:batch_size])
    return played, [episode for index in kept for episode in groups[index]]
