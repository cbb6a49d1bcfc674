"""Draws an update's tasks by the weights that an environment gives them.

The weights are a function of earlier results, which checkpoints hold, so a run resumes exactly.
"""

import collections
import statistics
import types
from collections.abc import Sequence
from typing import Any

import numpy as np

from uniopsd.config import Config
from uniopsd.env.environment import Environment
from uniopsd.errors import UserError
from uniopsd.records import Episode
from uniopsd.usercode.isolation import seed_globals

TaskResults = dict[str, dict[str, float]]  # by task, for those that have been trained on

_SPARE_DRAWS = 16  # for each task that resampling may need, so that its rounds seldom overlap


def shares_of(weights: Any, count: int, env_id: str) -> np.ndarray:
    """Checks what `task_weights` returned for `count` tasks, and scales it to a sum of 1."""
    try:
        array = np.asarray(weights, np.float64)
    except (TypeError, ValueError):
        array = np.array([])
    if array.shape != (count,) or not 0 < array.sum() < np.inf or array.min() < 0:
        raise UserError(
            f"task_weights() of '{env_id}' must return a list of {count} finite numbers, one for "
            f"each task, none negative and not all 0. It returned {weights!r:.80}."
        )
    return array / array.sum()


class Curriculum:
    """Without a `task_weights` method in the environment, this changes nothing."""

    def __init__(self, environment: Environment, tasks: Sequence[str], config: Config) -> None:
        self._environment = environment
        self._tasks = tasks
        self._config = config
        self._weigh = environment.optional("task_weights")

    def tasks_for(self, update: int, results: TaskResults) -> Sequence[str]:
        """Returns the tasks that `update` draws from evenly."""
        if self._weigh is None:
            return self._tasks
        generator = np.random.RandomState([self._config.seed, update])
        frozen = {task: types.MappingProxyType(result) for task, result in results.items()}
        with self._environment.sandbox:
            seed_globals(generator.randint(2**31))
            weights = self._weigh(list(self._tasks), frozen)
        shares = shares_of(weights, len(self._tasks), self._config.env.id)

        rollout = self._config.rollout
        count = rollout.tasks
        if rollout.rounds > 1:
            count *= rollout.rounds * _SPARE_DRAWS
        # One draw from each equal slice of the weights keeps a mixture's shares in every update.
        cumulative = np.cumsum(shares)
        points = (np.arange(count) + generator.random_sample(count)) / count * cumulative[-1]
        return [self._tasks[index] for index in np.searchsorted(cumulative, points, side="right")]

    def with_results(
        self, results: TaskResults, update: int, episodes: Sequence[Episode]
    ) -> TaskResults:
        """Returns `results` with those of an update's episodes added."""
        if self._weigh is None:
            return results
        by_task = collections.defaultdict(list)
        for episode in episodes:
            by_task[episode.task].append(episode)
        updated = dict(results)
        for task, played in by_task.items():
            earlier = results.get(task, {})
            wins = sum(episode.won for episode in played)
            updated[task] = {
                "episodes": earlier.get("episodes", 0) + len(played),
                "wins": earlier.get("wins", 0) + wins,
                "last_success": wins / len(played),
                "last_return": statistics.fmean(episode.total_reward for episode in played),
                "last_update": update,
            }
        return dict(sorted(updated.items()))  # A checkpoint need not keep the order.
