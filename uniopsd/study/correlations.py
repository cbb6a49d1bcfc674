"""Correlations with bootstrap intervals over tasks, because a task's rows are not independent."""

from collections.abc import Mapping

import numpy as np

_RESAMPLES = 2000


def _pearson(sums: np.ndarray) -> np.ndarray:
    """From the sums of 1, x, y, x², y² and xy along the last axis; NaN where a side is constant."""
    count, x, y, xx, yy, xy = np.moveaxis(sums, -1, 0)
    spread_x, spread_y = xx - x * x / count, yy - y * y / count
    varies = (spread_x > 1e-9 * xx) & (spread_y > 1e-9 * yy)
    spread = np.sqrt(np.where(varies, spread_x * spread_y, np.nan))
    return np.clip((xy - x * y / count) / spread, -1, 1)


def _correlation(x: np.ndarray, y: np.ndarray, tasks: np.ndarray) -> dict[str, float] | None:
    names, task_of = np.unique(tasks, return_inverse=True)
    if len(names) < 2:
        return None
    x, y = (np.asarray(values, float) - float(values[0]) for values in (x, y))
    terms = np.ones_like(x), x, y, x * x, y * y, x * y
    sums = np.transpose([np.bincount(task_of, term) for term in terms])  # [task, term]
    if np.isnan(value := _pearson(sums.sum(0))):
        return None
    shares = np.full(len(names), 1 / len(names))
    draws = np.random.RandomState(0).multinomial(len(names), shares, _RESAMPLES)
    low, high = np.nanpercentile(_pearson(draws @ sums), [2.5, 97.5])
    return {"value": float(value), "low": float(low), "high": float(high)}


def correlate(
    signals: Mapping[str, np.ndarray], target: np.ndarray, tasks: np.ndarray
) -> dict[str, dict[str, float]]:
    """Each signal's correlation with `target` and its 95% interval, where they are defined."""
    found = {name: _correlation(values, target, tasks) for name, values in signals.items()}
    return {name: correlation for name, correlation in found.items() if correlation}
