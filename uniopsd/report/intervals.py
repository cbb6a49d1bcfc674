"""Estimates with 95% intervals."""

import math
import statistics
from collections.abc import Sequence
from typing import NamedTuple

from scipy import special

_UPPER_TAIL = 0.975
_Z = statistics.NormalDist().inv_cdf(_UPPER_TAIL)


class Estimate(NamedTuple):
    value: float
    low: float = math.nan
    high: float = math.nan
    over: str = ""  # what the interval treats as random: "seeds", "episodes" or "tasks"

    def within(self, lowest: float, highest: float) -> "Estimate":
        """Drops the part of the interval that the quantity cannot reach."""
        return self._replace(low=max(self.low, lowest), high=min(self.high, highest))


def over_seeds(values: Sequence[float]) -> Estimate:
    """The mean and Student's t interval. One value has no interval."""
    mean, count = statistics.fmean(values), len(values)
    if count == 1:
        return Estimate(mean)
    error = statistics.stdev(values) / math.sqrt(count)
    margin = float(special.stdtrit(count - 1, _UPPER_TAIL)) * error
    return Estimate(mean, mean - margin, mean + margin, "seeds")


def over_episodes(rate: float, episodes: float) -> Estimate:
    """Wilson's interval, which keeps its width at a rate of 0 or 1."""
    pull = _Z**2 / episodes
    centre = (rate + pull / 2) / (1 + pull)
    margin = math.sqrt(pull * rate * (1 - rate) + pull**2 / 4) / (1 + pull)
    return Estimate(rate, centre - margin, centre + margin, "episodes").within(0, 1)


def unpaired_difference(first: Estimate, second: Estimate) -> Estimate:
    """Newcombe's interval for the difference of two rates, from their Wilson intervals."""
    value = first.value - second.value
    below = math.hypot(first.value - first.low, second.high - second.value)
    above = math.hypot(first.high - first.value, second.value - second.low)
    return Estimate(value, value - below, value + above, "episodes")
