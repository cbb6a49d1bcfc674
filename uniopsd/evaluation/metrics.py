"""What is measured of a set of episodes, in a rollout or an evaluation."""

import collections
from collections.abc import Callable, Sequence
from statistics import fmean

from uniopsd.records import Episode
from uniopsd.store.outcomes import Outcome, measured
from uniopsd.store.run_folder import Metrics


def _split_by(
    outcomes: Sequence[Outcome], name_of: Callable[[Outcome], str | None]
) -> dict[str, list[Outcome]]:
    parts = collections.defaultdict(list)
    for outcome in outcomes:
        name = name_of(outcome)
        if name is not None:
            parts[name].append(outcome)
    return dict(sorted(parts.items()))


def _means(outcomes: Sequence[Outcome]) -> Metrics:
    means = {"success": fmean(outcome.won for outcome in outcomes), "episodes": len(outcomes)}
    for key in sorted({key for outcome in outcomes for key in outcome.values}):
        means[key] = fmean(value for _, value in measured(outcomes, key))
    return means


def summarise(outcomes: Sequence[Outcome]) -> Metrics:
    """Means over all episodes, by category, and for each environment of a mixture."""
    metrics = _means(outcomes)
    categories = _split_by(outcomes, lambda outcome: outcome.category)
    rates = {name: fmean(outcome.won for outcome in part) for name, part in categories.items()}
    if rates:
        metrics["success_macro"] = fmean(rates.values())
    for name, part in categories.items():
        metrics[f"success/{name}"] = rates[name]
        metrics[f"episodes/{name}"] = len(part)
    for name, part in _split_by(outcomes, lambda outcome: outcome.environment).items():
        metrics |= {f"env/{name}/{key}": value for key, value in _means(part).items()}
    return metrics


def outcome_metrics(episodes: Sequence[Episode]) -> Metrics:
    metrics = summarise([Outcome.of(episode) for episode in episodes])
    return metrics | {"limit_reached": fmean(episode.limit_reached for episode in episodes)}
