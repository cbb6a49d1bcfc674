"""Replaces groups whose episodes all earned the same, since they give no outcome credit."""

import itertools
from collections.abc import Callable

from uniopsd.records import Episode


def with_signal(
    play_round: Callable[[int], list[Episode]], rounds: int
) -> tuple[list[Episode], list[Episode]]:
    """All episodes played, and the one batch of them to learn from.

    Where the rounds find too few groups with differing returns, the earliest others fill it.
    """
    played: list[Episode] = []
    for number in range(rounds):
        played += play_round(number)
        groups = [[*members] for _, members in itertools.groupby(played, lambda x: x.group)]
        alike = [len({x.total_reward for x in group}) == 1 for group in groups]
        if alike.count(False) >= (batch := len(groups) // (number + 1)):
            break
    kept = sorted(sorted(range(len(groups)), key=alike.__getitem__)[:batch])
    return played, [episode for index in kept for episode in groups[index]]
