"""The `compare` command: two policies on the same tasks, from the same seeds."""

import functools
import logging
from collections.abc import Mapping
from typing import Any

from uniopsd.config import Config, differences, flatten
from uniopsd.errors import UserError
from uniopsd.report.outcomes import paired
from uniopsd.store.checkpoints import open_run, split_step
from uniopsd.store.evaluations import Outcome, SavedEvaluation
from uniopsd.training.agents import saved_agent
from uniopsd.training.evaluation import evaluate

logger = logging.getLogger(__name__)

_SHARED = "eval.split", "eval.episodes", "eval.seed", "eval.temperature", "eval.top_k", "eval.top_p"


def _check_alike(first: Config, second: Config) -> None:
    if first.env.id != second.env.id:
        raise UserError(
            f"One plays {first.env.id} and the other {second.env.id}. Choose two alike."
        )
    changed = differences(first, second).items()
    if apart := [
        f"{key} ({a!r}, {b!r})" for key, (a, b) in changed if key.startswith(("env.", "eval."))
    ]:
        logger.warning("The two were not played alike. They differ in %s.", ", ".join(apart))


def compare(a: str, b: str, overrides: Mapping[str, Any], samples: int | None) -> dict[str, Any]:
    """A run plays the tasks of the other side, with its settings, if that is known already."""
    names = a, b
    saved = {i: found for i, name in enumerate(names) if (found := SavedEvaluation.at(name))}
    if saved and (overrides or samples) and (len(saved) == 2 or "eval.split" in overrides):
        raise UserError("A kept evaluation has its tasks and settings already. Remove the flags.")
    configs = {i: x.config() for i, x in saved.items()}
    leading = next(iter(configs.values()), None) or open_run(*split_step(a), overrides).config
    settings = {key: flatten(leading)[key] for key in _SHARED} | dict(overrides)
    runs = {i: open_run(*split_step(x), settings) for i, x in enumerate(names) if i not in saved}
    configs |= {i: run.config for i, run in runs.items()}
    _check_alike(configs[0], configs[1])

    outcomes: dict[int, list[Outcome]] = {i: x.outcomes() for i, x in saved.items()}
    for side, run in runs.items():
        known = outcomes.get(1 - side, [])
        tasks = list(dict.fromkeys(x.task for x in known))
        each = samples or (len(known) // len(tasks) if tasks else 1)
        load = functools.partial(saved_agent, run)
        outcomes[side] = evaluate(run.config, load, samples=each, tasks=tasks).outcomes
    first, second = ({x.task for x in outcomes[side]} for side in (0, 1))
    if not first & second:
        raise UserError(f"{a} and {b} have no task in common. Evaluate both on one split.")
    if first != second:
        logger.warning("%d tasks that only one of them played are left out.", len(first ^ second))
    steps = {f"step_{'ab'[side]}": run.step for side, run in runs.items()}
    return paired(outcomes[0], outcomes[1]) | {"split": leading.eval.split} | steps
