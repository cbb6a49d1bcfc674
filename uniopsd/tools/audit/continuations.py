"""True advantages, estimated by playing on from before and from after each action."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from uniopsd.console.progress import progress
from uniopsd.errors import UserError
from uniopsd.records import Episode, Row

_PLAYED_AT_ONCE = 1024

Play = Callable[[Sequence[Episode]], list[Episode]]


class Position(NamedTuple):
    """Where an episode stands before one of its turns."""

    task: str
    seed: int
    opening: tuple[str, ...]
    prompt: str

    @classmethod
    def before(cls, episode: Episode, index: int) -> "Position | None":
        """None once the episode is over."""
        if index == len(episode.turns):
            return None
        opening = tuple(turn.response for turn in episode.turns[:index])
        return cls(episode.task, episode.reset_seed, opening, episode.turns[index].prompt)


def _discounted_return(episode: Episode, position: Position, gamma: float) -> float:
    """A continuation's turns, and so its rewards, begin after its opening."""
    if not episode.turns or episode.turns[0].prompt != position.prompt:
        raise UserError(
            f"Replaying {len(position.opening)} responses on task '{position.task}' led to another "
            "prompt than the first time. An audit needs a deterministic reset: take all randomness "
            "from the task or from the environment's np_random."
        )
    return sum(gamma**index * turn.reward for index, turn in enumerate(episode.turns))


def _returns_from(
    positions: Sequence[Position], play: Play, continuations: int, gamma: float, seed: list[int]
) -> np.ndarray:
    """The discounted returns of episodes played on from each position: [position, continuation]."""
    size = max(_PLAYED_AT_ONCE // continuations, 1)
    returns = []
    starts = range(0, len(positions), size)
    with progress("Batch", len(starts), counted=True) as job:
        for start in starts:
            orders = [
                Episode(at.task, str(index), number, seed, at.opening, reset_seed=at.seed)
                for index, at in enumerate(positions[start : start + size], start)
                for number in range(continuations)
            ]
            for episode in play(orders):
                returns.append(_discounted_return(episode, positions[int(episode.group)], gamma))
            job.advance(status=f"{len(returns):,} continuations")
    return np.reshape(returns, (len(positions), continuations))


def true_advantages(
    rows: Sequence[Row], play: Play, continuations: int, gamma: float, seed: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's estimate of r + γ V(after) − V(before), and that estimate's variance."""
    before = [Position.before(row.episode, row.index) for row in rows]
    after = [Position.before(row.episode, row.index + 1) for row in rows]
    positions = sorted({position for position in before + after if position})
    returns = _returns_from(positions, play, continuations, gamma, seed)
    values: dict[Position | None, float] = {None: 0.0}  # Nothing is earned after the end.
    variances: dict[Position | None, float] = {None: 0.0}
    for position, samples in zip(positions, returns, strict=True):
        values[position] = samples.mean()
        variances[position] = samples.var(ddof=1) / continuations
    advantages, noise = [], []
    for row, here, there in zip(rows, before, after, strict=True):
        advantages.append(row.turn.reward + gamma * values[there] - values[here])
        noise.append(variances[here] + gamma**2 * variances[there])
    return np.array(advantages), np.array(noise)
