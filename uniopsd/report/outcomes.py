"""What the outcomes of evaluations show. Intervals treat the tasks as drawn at random."""

import collections
import math
from collections.abc import Iterable, Sequence
from statistics import fmean
from typing import Any

from uniopsd.report.intervals import over_episodes, over_seeds
from uniopsd.store.evaluations import Outcome

Wins = dict[str, list[bool]]  # by task


def _by_task(outcomes: Iterable[Outcome]) -> Wins:
    wins = collections.defaultdict(list)
    for outcome in outcomes:
        wins[outcome.task].append(outcome.won)
    return wins


def _interval(values: Sequence[float], lowest: float) -> dict[str, float]:
    """Student's, which one task does not have."""
    found = over_seeds(values).within(lowest, 1)
    return {"low": found.low, "high": found.high} if len(values) > 1 else {}


def reliability(outcomes: Sequence[Outcome]) -> dict[str, float]:
    """Success's interval; and the chances that any of k tries wins (pass@k) and that all do."""
    wins = list(_by_task(outcomes).values())
    rates, samples = list(map(fmean, wins)), len(wins[0])
    wilson = over_episodes(fmean(rates), len(rates))
    found = {"tasks": len(wins), "samples": samples, "low": wilson.low, "high": wilson.high}
    if samples == 1:
        return found
    if len(set(rates)) > 1:  # Otherwise Student's interval would have no width.
        found |= _interval(rates, 0)
    for k in sorted({samples, *(2**x for x in range(samples.bit_length()))}):
        ways = math.comb(samples, k)
        found[f"pass@{k}"] = fmean(1 - math.comb(samples - sum(x), k) / ways for x in wins)
        found[f"pass^{k}"] = fmean(math.comb(sum(x), k) / ways for x in wins)
    return found


def paired(first: Sequence[Outcome], second: Sequence[Outcome]) -> dict[str, Any]:
    """The second's success less the first's, on the tasks that both played."""
    a, b = ({task: fmean(x) for task, x in _by_task(side).items()} for side in (first, second))
    tasks, category = [x for x in a if x in b], {x.task: x.category for x in (*second, *first)}

    def over(tasks: Sequence[str]) -> dict[str, float]:
        differences = [b[task] - a[task] for task in tasks]
        means = {"a": fmean(a[task] for task in tasks), "b": fmean(b[task] for task in tasks)}
        found = {"difference": fmean(differences), **_interval(differences, -1)}
        return found | means | {"tasks": len(tasks)}

    names = sorted({str(category[task]) for task in tasks if category[task] is not None})
    return over(tasks) | {
        "categories": {name: over([x for x in tasks if category[x] == name]) for name in names},
        "flipped": {
            "gained": [task for task in tasks if b[task] > a[task]],
            "lost": [task for task in tasks if b[task] < a[task]],
        },
    }
