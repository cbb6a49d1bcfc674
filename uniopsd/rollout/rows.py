"""From episodes to rows: each turn with its returns and its anchor."""

import itertools
from collections.abc import Sequence

from uniopsd.config import Config
from uniopsd.records import Episode, Row
from uniopsd.rollout.anchors import group_anchors


def _returns_to_go(episode: Episode, gamma: float) -> list[float]:
    rewards = (turn.reward for turn in reversed(episode.turns))
    return list(itertools.accumulate(rewards, lambda later, now: now + gamma * later))[::-1]


def rows_of(episodes: Sequence[Episode], config: Config) -> list[Row]:
    """A row for each turn, in the order task, episode, turn. Similar anchors become equal.

    A penalty comes after discounting, and stays on its own row.
    """
    rows = []
    for _, members in itertools.groupby(episodes, lambda episode: episode.group):
        group = list(members)
        texts = [turn.anchor for episode in group for turn in episode.turns]
        founders = iter(group_anchors(texts, config.env.anchor_similarity))
        for episode in group:
            total = episode.total_reward
            for index, to_go in enumerate(_returns_to_go(episode, config.credit.gamma)):
                penalty = 0.0 if episode.turns[index].valid else config.credit.invalid_penalty
                anchor = texts[next(founders)]
                rows.append(Row(episode, index, anchor, total - penalty, to_go - penalty))
    return rows
