"""What the outcomes of evaluations show. Intervals treat the tasks as drawn at random."""

import collections
import math
from collections.abc import Sequence
from statistics import fmean
from typing import Any

from uniopsd.evaluation.intervals import Estimate, bounded_mean, over_episodes, student
from uniopsd.evaluation.pairing import Pair
from uniopsd.store.outcomes import Outcome, measured, metric_key


def _values_by_task(outcomes: Sequence[Outcome], metric: str) -> list[list[float]]:
    values = collections.defaultdict(list)
    for outcome, value in measured(outcomes, metric_key(metric)):
        values[outcome.task].append(value)
    return list(values.values())


def _ends(estimate: Estimate, prefix: str = "") -> dict[str, float]:
    """An interval's ends, if there is one."""
    if not estimate.over:
        return {}
    return {f"{prefix}low": estimate.low, f"{prefix}high": estimate.high}


def reliability(outcomes: Sequence[Outcome]) -> dict[str, float]:
    """Success's interval; and the chances that any of k tries wins (pass@k) and that all do."""
    by_task = _values_by_task(outcomes, "success")
    samples = len(by_task[0])
    rates = [fmean(wins) for wins in by_task]
    interval = student(rates, "tasks").within(0, 1)
    if samples == 1 or not interval.over:
        interval = over_episodes(fmean(rates), len(rates))
    found = {"tasks": len(by_task), "samples": samples, **_ends(interval)}
    if samples == 1:
        return found
    wins = [int(sum(values)) for values in by_task]
    powers_of_two = [2**power for power in range(samples.bit_length())]
    for k in sorted({samples, *powers_of_two}):
        draws = math.comb(samples, k)
        found[f"pass@{k}"] = fmean(1 - math.comb(samples - won, k) / draws for won in wins)
        found[f"pass^{k}"] = fmean(math.comb(won, k) / draws for won in wins)
    return found


def mean_over_tasks(outcomes: Sequence[Outcome], metric: str) -> Estimate | None:
    means = [fmean(values) for values in _values_by_task(outcomes, metric)]
    return student(means, "tasks") if means else None


def metric_summary(outcomes: Sequence[Outcome], metric: str) -> dict[str, Any]:
    """The value of an `eval.metric` other than success, with its interval."""
    estimate = None if metric == "success" else mean_over_tasks(outcomes, metric)
    if estimate is None:
        return {}
    return {"metric": metric, "value": estimate.value, **_ends(estimate, "value_")}


def mean_difference(pairs: Sequence[Pair], metric: str) -> Estimate:
    differences = [pair.difference for pair in pairs]
    if metric == "success":
        return bounded_mean(differences, -1, 1, "tasks")
    return student(differences, "tasks")


def _summary(pairs: Sequence[Pair], metric: str) -> dict[str, Any]:
    difference = mean_difference(pairs, metric)
    return {
        "difference": difference.value,
        **_ends(difference),
        "a": fmean(pair.first for pair in pairs),
        "b": fmean(pair.second for pair in pairs),
        "tasks": len(pairs),
    }


def paired(pairs: Sequence[Pair], metric: str) -> dict[str, Any]:
    """The second evaluation's mean less the first's: in all, by category and by environment."""
    categories = collections.defaultdict(list)
    environments = collections.defaultdict(list)
    for pair in pairs:
        if pair.category is not None:
            categories[pair.category].append(pair)
        if pair.environment is not None:
            environments[pair.environment].append(pair)
    result = _summary(pairs, metric)
    result["categories"] = {name: _summary(categories[name], metric) for name in sorted(categories)}
    if environments:
        result["environments"] = {
            name: _summary(environments[name], metric) for name in sorted(environments)
        }
    result["flipped"] = {
        "gained": [pair.task for pair in pairs if pair.difference > 0],
        "lost": [pair.task for pair in pairs if pair.difference < 0],
    }
    return result
