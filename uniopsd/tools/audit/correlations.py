"""Correlations with bootstrap intervals over tasks, because a task's rows are not independent.

All signals are resampled by the same draws of tasks, so their differences are paired.
"""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

Interval = dict[str, float]  # value, low and high

_RESAMPLES = 2000
_FOLDS = 5
_WEIGHTS = np.linspace(1, 0, 101)  # From 1, so that a tie goes to outcome credit.


def _sums_by_task(signal: np.ndarray, target: np.ndarray, tasks: np.ndarray) -> np.ndarray:
    """Each task's sums of 1, x, y, x², y² and xy: [task, term]."""
    _, task_of = np.unique(tasks, return_inverse=True)
    x, y = (np.asarray(values, float) - float(values[0]) for values in (signal, target))
    terms = np.ones_like(x), x, y, x * x, y * y, x * y
    return np.transpose([np.bincount(task_of, term) for term in terms])


def _pearson(sums: np.ndarray) -> np.ndarray:
    """From those sums along the last axis; NaN where a side is constant."""
    count, x, y, xx, yy, xy = np.moveaxis(sums, -1, 0)
    spread_x, spread_y = xx - x * x / count, yy - y * y / count
    varies = (spread_x > 1e-9 * xx) & (spread_y > 1e-9 * yy)
    spread = np.sqrt(np.where(varies, spread_x * spread_y, np.nan))
    return np.clip((xy - x * y / count) / spread, -1, 1)


def _draws(tasks: int) -> np.ndarray:
    """How often each task is counted: once in the first line, and then in each resample."""
    resamples = np.random.RandomState(0).multinomial(tasks, np.full(tasks, 1 / tasks), _RESAMPLES)
    return np.vstack([np.ones(tasks), resamples])


def _resampled(
    signals: Mapping[str, np.ndarray], target: np.ndarray, tasks: np.ndarray
) -> dict[str, np.ndarray]:
    """The correlation in each of the draws, for the signals that have one."""
    if len(set(tasks)) < 2:
        return {}
    draws = _draws(len(set(tasks)))
    found = {
        name: _pearson(draws @ _sums_by_task(signal, target, tasks))
        for name, signal in signals.items()
    }
    return {name: values for name, values in found.items() if not np.isnan(values[0])}


def _interval(by_draw: np.ndarray, limit: float | None = None) -> Interval:
    """So few tasks that every resample agrees show no certainty: then it spans ±`limit`."""
    low, high = np.nanpercentile(by_draw[1:], [2.5, 97.5])
    if limit and np.isclose(low, high):
        low, high = -limit, limit
    return {"value": float(by_draw[0]), "low": float(low), "high": float(high)}


def correlate(
    signals: Mapping[str, np.ndarray], target: np.ndarray, tasks: np.ndarray
) -> dict[str, Interval]:
    """Each signal's correlation with `target` and its 95% interval, where they are defined."""
    resampled = _resampled(signals, target, tasks)
    return {name: _interval(values, limit=1) for name, values in resampled.items()}


def differences(
    signals: Mapping[str, np.ndarray], target: np.ndarray, tasks: np.ndarray
) -> dict[str, Interval]:
    """For each pair of signals, "A - B": A's correlation less B's, with its paired interval."""
    resampled = _resampled(signals, target, tasks)
    found = {}
    for first, second in itertools.combinations(resampled, 2):
        by_draw = resampled[first] - resampled[second]
        are_alike = np.isclose(by_draw[0], 0)
        found[f"{first} - {second}"] = _interval(by_draw, limit=None if are_alike else 2)
    return found


def best_mixture(
    outcome: np.ndarray, hindsight: np.ndarray, target: np.ndarray, tasks: np.ndarray
) -> dict[str, Any]:
    """The weight c for which c × outcome + (1 − c) × hindsight best predicts `target`.

    `weight` is fitted on all tasks. For `held_out`, each fold of the tasks is mixed with the weight
    that fits the other folds, and `gain` is that correlation less outcome credit's own.
    """
    names, task_of = np.unique(tasks, return_inverse=True)
    if len(names) < _FOLDS or not correlate({"outcome": outcome}, target, tasks):
        return {}

    def mixed(weight: np.ndarray) -> np.ndarray:
        return outcome + (1 - weight) * (hindsight - outcome)

    sums = np.array([_sums_by_task(mixed(weight), target, tasks) for weight in _WEIGHTS])

    def best_weights(counts: np.ndarray) -> np.ndarray:
        """For each line of counts of the tasks."""
        correlations = np.nan_to_num(_pearson(counts @ sums), nan=-np.inf)  # [weight, line]
        return _WEIGHTS[correlations.round(12).argmax(0)]

    fold_of_task = np.random.RandomState(0).permutation(len(names)) % _FOLDS
    outside_fold = fold_of_task != np.arange(_FOLDS)[:, None]
    weight_of_row = best_weights(outside_fold)[fold_of_task[task_of]]
    signals = {"mixed": mixed(weight_of_row), "outcome": outcome}
    return {
        "weight": _interval(best_weights(_draws(len(names)))),
        "held_out": correlate(signals, target, tasks).get("mixed"),
        "gain": differences(signals, target, tasks).get("mixed - outcome"),
    }
