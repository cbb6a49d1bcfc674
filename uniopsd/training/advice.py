"""Says so when a run or an update has nothing to learn from, and what to do about it."""

import collections
import logging

from uniopsd.config import Config
from uniopsd.learn.methods import Method
from uniopsd.store.run_folder import Metrics

logger = logging.getLogger(__name__)

_COLDEST = 0.01


def point_out_futile(config: Config, method: Method) -> None:
    """Warns of settings under which the returns teach nothing."""
    loss, optim, rewarded = config.loss, config.optim, bool(method.policy_weight)
    futile = {
        "rollout.group_size=1 leaves an episode no other to be compared with": (
            rewarded and config.rollout.group_size == 1
        ),
        "optim.learning_rate=0 leaves the weights as they are": not optim.learning_rate,
        "num_updates=1 ends before optim.warmup_updates has raised the rate from 0": (
            config.num_updates == 1 and optim.warmup_updates
        ),
        f"rollout.temperature={config.rollout.temperature:g} makes a group's episodes alike": (
            rewarded and config.rollout.temperature < _COLDEST
        ),
        f"loss.gated=0 takes away the only loss of {config.method}": not (rewarded or loss.gated),
    }
    for cause in (cause for cause, holds in futile.items() if holds):
        logger.warning("Little or nothing can be learnt: %s. Raise it.", cause)


def _problem(metrics: Metrics, config: Config) -> tuple[str, str] | None:
    """What went wrong, and its remedy."""
    warm_start = "warm-start the model with imitate.first=true"
    if not metrics["rollout/valid"]:
        constrain = "set rollout.constrain=true, or " * (not config.rollout.constrain)
        return "no valid response", (
            f"The model does not keep to the format: {constrain}{warm_start}. If responses are "
            "cut off, raise rollout.max_response_tokens."
        )
    if metrics["rollout/uniform_groups"] < 1:
        return None
    if config.rollout.group_size == 1:
        remedy = "A group needs several episodes: raise rollout.group_size."
    elif metrics["rollout/success"] == 1:
        remedy = "Every episode won: choose harder tasks, or lower env.max_turns."
    else:
        remedy = f"Raise rollout.group_size or env.max_turns, or {warm_start}."
    return "no group with differing returns", f"It gives no credit to learn from. {remedy}"


class Adviser:
    """Speaks at a problem's first, second, fourth, eighth... update."""

    def __init__(self, config: Config) -> None:
        self.config, self.seen = config, collections.Counter[str]()

    def review(self, metrics: Metrics) -> None:
        if found := _problem(metrics, self.config):
            problem, remedy = found
            self.seen[problem] += 1
            if self.seen[problem].bit_count() == 1:
                logger.warning("Update %d had %s. %s", metrics["update"], problem, remedy)
