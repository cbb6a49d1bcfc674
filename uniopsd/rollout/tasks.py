"""Which tasks an update or an evaluation plays: a function of the seed alone, with no state."""

import collections
import functools
import hashlib
import json
from collections.abc import Sequence

import numpy as np

from uniopsd.config import Config, EvalConfig
from uniopsd.records import Episode


@functools.lru_cache(2)
def _shuffled(count: int, *seeds: int) -> np.ndarray:
    # NumPy promises that RandomState's streams never change.
    return np.random.RandomState(seeds).permutation(count)


def draw_tasks(
    tasks: Sequence[str], seed: int, start: int, count: int, stream: int = 0
) -> list[str]:
    """A stretch of the endless stream in which each pass holds every task once."""
    drawn = []
    for position in range(start, start + count):
        epoch, index = divmod(position, len(tasks))
        seeds = (seed, epoch, stream) if stream else (seed, epoch)
        drawn.append(tasks[_shuffled(len(tasks), *seeds)[index]])
    return drawn


def _reset_seed(*parts: int | str) -> int:
    """A hash of `parts` in 31 bits, which every generator takes as a seed."""
    digest = hashlib.blake2b(json.dumps(parts).encode(), digest_size=4).digest()
    return int.from_bytes(digest) >> 1


def training_episodes(
    tasks: Sequence[str], config: Config, update: int, retry: int = 0
) -> list[Episode]:
    """An update's episodes, yet to be played. Each `retry` has a stream of tasks of its own."""
    rollout = config.rollout
    episodes = []
    drawn: collections.Counter[str] = collections.Counter()
    for task in draw_tasks(tasks, config.seed, (update - 1) * rollout.tasks, rollout.tasks, retry):
        drawn[task] += 1
        group = task if drawn[task] == 1 else f"{task} ({drawn[task]})"
        if retry:
            group += f" (round {retry + 1})"
        seed = _reset_seed(config.seed, update, group)
        episodes += [
            Episode(task, group, number, [config.seed, update], reset_seed=seed)
            for number in range(rollout.group_size)
        ]
    return episodes


def evaluation_episodes(
    tasks: Sequence[str], config: EvalConfig, samples: int = 1
) -> list[Episode]:
    """Episodes of the same distinct tasks, at every evaluation of every run."""
    count = min(config.episodes or len(tasks), len(tasks))
    chosen = (tasks[i] for i in np.sort(_shuffled(len(tasks), config.seed, 0)[:count]))
    return [
        Episode(task, task, number, [config.seed, 0], reset_seed=_reset_seed(config.seed, task))
        for task in chosen
        for number in range(samples)
    ]
