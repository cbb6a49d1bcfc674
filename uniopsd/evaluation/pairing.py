"""Finds the tasks that two evaluations have in common, by their content where that is known."""

import collections
import dataclasses
from collections.abc import Callable, Hashable, Mapping
from statistics import fmean
from typing import Any

from uniopsd.errors import UserError
from uniopsd.store.outcomes import Outcome, Outcomes, measured, metric_key, metric_names

Warn = Callable[[str], None]


class Unpaired(UserError):
    """Two evaluations that cannot be set against each other."""


@dataclasses.dataclass(frozen=True)
class Pair:
    """One task's mean value in each of two evaluations."""

    task: str  # its id in the first
    category: str | None
    environment: str | None
    first: float
    second: float

    @property
    def difference(self) -> float:
        return self.second - self.first


def check_same_data(first: Mapping[str, Any], second: Mapping[str, Any]) -> None:
    """Ids such as row numbers mean the same tasks only while the data's checksum is the same."""
    old, new = first.get("checksum"), second.get("checksum")
    if old and new and old != new:
        raise Unpaired(
            f"The data has changed between the two evaluations (checksum {old}, then {new}), and "
            "one of them knows its tasks only by their ids. Evaluate both on the present data."
        )


def same_tasks(first: Outcomes, second: Outcomes) -> bool:
    """Whether two evaluations played the very same tasks, as far as they can tell."""
    by_content = first.have_fingerprints and second.have_fingerprints
    if not by_content and first.checksum and second.checksum and first.checksum != second.checksum:
        return False
    ours, theirs = (_by_task(side, "success", by_content) for side in (first, second))
    return ours.keys() == theirs.keys()


def _by_task(
    outcomes: Outcomes, metric: str, by_content: bool
) -> dict[Hashable, tuple[Outcome, float]]:
    """Each task's first outcome and its mean value, under a key that both sides agree on."""
    samples = collections.defaultdict(list)
    for outcome, value in measured(outcomes.episodes, metric_key(metric)):
        samples[outcome.task].append((outcome, value))
    tasks: dict[Hashable, tuple[Outcome, float]] = {}
    copies = collections.Counter[str | None]()  # A file may hold the same row more than once.
    for found in samples.values():
        outcome = found[0][0]
        identity = outcome.fingerprint if by_content else outcome.task
        copies[identity] += 1
        tasks[identity, copies[identity]] = outcome, fmean(value for _, value in found)
    return tasks


def pair_tasks(first: Outcomes, second: Outcomes, metric: str, warn: Warn) -> list[Pair]:
    """The tasks that both played, with their values of `metric`. Raises `Unpaired` if none."""
    by_content = first.have_fingerprints and second.have_fingerprints
    if not by_content:
        check_same_data(first.description, second.description)
    for side in (first, second):
        if not measured(side.episodes, metric_key(metric)):
            raise Unpaired(
                f"One of the evaluations has no value of eval.metric={metric}. It has: "
                f"{', '.join(metric_names(side.episodes))}."
            )
    ours, theirs = (_by_task(side, metric, by_content) for side in (first, second))
    shared = [key for key in ours if key in theirs]
    if not shared:
        raise Unpaired(
            "The two evaluations have no task in common. Evaluate both on the same data and split."
        )
    if left_out := len(ours.keys() ^ theirs.keys()):
        warn(f"{left_out} tasks that only one of the two evaluations has are left out.")

    pairs = []
    other_prompts = 0
    for key in shared:
        outcome, value = ours[key]
        other, other_value = theirs[key]
        if outcome.first_prompt and other.first_prompt:
            other_prompts += outcome.first_prompt != other.first_prompt
        category = other.category if outcome.category is None else outcome.category
        pairs.append(Pair(outcome.task, category, outcome.environment, value, other_value))
    if other_prompts and not by_content:
        warn(
            f"{other_prompts} of {len(pairs)} tasks began with another prompt in each evaluation. "
            "They are paired by id, which misleads if the environment's tasks have changed. An "
            "environment's fingerprint(task) lets them be paired by content."
        )
    return pairs
