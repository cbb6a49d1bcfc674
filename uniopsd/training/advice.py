"""Says so when a run or an update has little to learn from, and what to do about it."""

import collections
import functools
import logging
import math
from collections.abc import Iterator, Sequence
from statistics import fmean
from typing import NamedTuple

from uniopsd.config import Config
from uniopsd.methods import Method
from uniopsd.methods.table import method_of
from uniopsd.store.run_folder import Metrics
from uniopsd.training.unused_settings import learns_from_returns

logger = logging.getLogger(__name__)

_COLDEST = 0.01
_MOST_CUT_OFF = 0.25
_FUSION_IS_OFF = 0.98  # a global weight c̄ that leaves hindsight next to nothing
_UPDATES_WITHOUT_FUSION = 5
_ROWS_IGNORE_HINDSIGHT = 0.99  # a mean outcome weight, which local precision can pull far below c̄
_WARM_START = "warm-start the model with imitate.first=true"


def _futile_settings(config: Config, method: Method) -> Iterator[str]:
    rollout = config.rollout
    if rollout.group_size == 1 and learns_from_returns(method, config):
        yield "rollout.group_size=1 leaves an episode no other to be compared with"
    if not config.optim.learning_rate:
        yield "optim.learning_rate=0 leaves the weights as they are"
    if config.num_updates == 1 and config.optim.warmup_updates:
        yield "num_updates=1 ends before optim.warmup_updates has raised the rate from 0"
    if rollout.temperature < _COLDEST and learns_from_returns(method, config):
        yield f"rollout.temperature={rollout.temperature:g} makes a group's episodes alike"


def point_out_futile(config: Config, method: Method) -> None:
    """Warns of settings under which nothing is learnt, and has the method check its own."""
    for cause in _futile_settings(config, method):
        logger.warning("Little or nothing can be learnt: %s. Raise it.", cause)
    method.check_config(config)


@functools.cache
def _needs_returns(config: Config) -> bool:
    return learns_from_returns(method_of(config), config)


class Problem(NamedTuple):
    finding: str  # completes "Update 3 had ..."
    remedy: str


def _no_signal(metrics: Metrics, config: Config) -> Problem | None:
    if not metrics["rollout/valid"]:
        remedy = _WARM_START
        if not config.rollout.constrain:
            remedy = f"set rollout.constrain=true, or {remedy}"
        return Problem(
            "no valid response",
            f"The model does not keep to the format: {remedy}. If responses are cut off, raise "
            "rollout.max_response_tokens.",
        )
    if metrics["rollout/uniform_groups"] < 1 or not _needs_returns(config):
        return None
    if config.rollout.group_size == 1:
        remedy = "A group needs several episodes: raise rollout.group_size."
    elif metrics["rollout/success"] == 1:
        remedy = "Every episode won: choose harder tasks, or lower env.max_turns."
    else:
        remedy = f"Raise rollout.group_size or env.max_turns, or {_WARM_START}."
    return Problem("no group with differing returns", f"It gives no credit to learn from. {remedy}")


def _cut_off(metrics: Metrics, config: Config) -> Problem | None:
    share = metrics.get("rollout/cut_off", 0)
    if share < _MOST_CUT_OFF:
        return None
    return Problem(
        f"{share:.0%} of its responses cut off",
        f"They reached rollout.max_response_tokens={config.rollout.max_response_tokens} before "
        "they ended. Raise it, ask for shorter answers, or set rollout.stop. rollout/cut_off "
        "logs the share.",
    )


def _all_win(metrics: Metrics, config: Config) -> Problem | None:
    if metrics["rollout/success"] < 1 or not metrics.get("rollout/return_std"):
        return None
    lowest, highest = metrics["rollout/return_min"], metrics["rollout/return_max"]
    if lowest == highest or not _needs_returns(config):
        return None
    return Problem(
        f"every episode win, with returns from {lowest:g} to {highest:g}",
        "Any episode then counts as a successful peer and none as failed, so a peer teaches no "
        "row. Raise env.win_threshold, or have the environment give info['won'].",
    )


def _no_span(metrics: Metrics, config: Config) -> Problem | None:
    if metrics.get("teacher/spans") != 0:
        return None
    return Problem(
        f"no response with a <{config.teacher.span_tag}> span",
        f"{config.method} shapes nothing without one, and its teacher has no effect. Set "
        "teacher.span_tag to the tag that holds the action, or to '' for the whole response.",
    )


def _scarce_signal(metrics: Metrics, config: Config) -> Problem | None:
    dropped = metrics.get("rollout/groups_dropped", 0)
    if not (dropped and 0 < metrics["rollout/uniform_groups"] < 1):
        return None
    return Problem(
        f"too few groups with differing returns in rollout.rounds={config.rollout.rounds} batches",
        f"It dropped {dropped} groups, and still learns from some without credit. The tasks are "
        "too easy or too hard for the model, or rollout.group_size is too small.",
    )


def _controller_shuts_out_hindsight(metrics: Metrics, config: Config) -> bool:
    """False where the user has turned fusion off, or has fixed the correlation."""
    if not config.credit.fusion or metrics.get("credit/global_weight", 0) < _FUSION_IS_OFF:
        return False
    return not math.isclose(metrics.get("credit/rho_used", 0), config.credit.rho_0, rel_tol=1e-6)


def _why_fusion_is_off(updates: Sequence[Metrics], config: Config) -> str:
    measured = [metrics for metrics in updates if "credit/correlation" in metrics]
    if not measured:
        return (
            "Too few rows had both outcome and hindsight credit to measure their correlation. That "
            "takes groups with wins and losses whose episodes meet in the same states: raise "
            "rollout.group_size or rollout.tasks."
        )
    credit = config.credit
    correlation = measured[-1]["credit/rho_average"]
    rows = fmean(metrics["credit/availability"] * metrics["rollout/rows"] for metrics in measured)
    shrinkage = credit.kappa * math.sqrt((1 - credit.beta) / rows)
    return (
        f"The two credits correlate at {correlation:.2f}, and the controller takes a shrinkage of "
        f"{shrinkage:.2f} off that, because about {rows:.0f} rows of an update have both. Four "
        "times the rows (rollout.tasks, rollout.group_size) halve the shrinkage, and credit.kappa "
        "scales it. The correlation depends on how well the model reads a peer, which "
        "`uniopsd audit` measures. The method frozen_rho fuses at a fixed weight."
    )


class Adviser:
    """Speaks at a problem's first, second, fourth, eighth... update, and once of the fusion."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.times_seen = collections.Counter[str]()
        # The latest updates, if the controller shut hindsight out in each.
        self.without_fusion = collections.deque[Metrics](maxlen=_UPDATES_WITHOUT_FUSION)
        self.spoke_of_fusion = False

    def review(self, metrics: Metrics) -> None:
        for diagnose in (_no_signal, _cut_off, _all_win, _no_span, _scarce_signal):
            problem = diagnose(metrics, self.config)
            if problem is None:
                continue
            self.times_seen[diagnose.__name__] += 1
            if self.times_seen[diagnose.__name__].bit_count() == 1:
                logger.warning("Update %d had %s. %s", metrics["update"], *problem)
        if not self.spoke_of_fusion:
            self._review_fusion(metrics)

    def _review_fusion(self, metrics: Metrics) -> None:
        if not _controller_shuts_out_hindsight(metrics, self.config):
            self.without_fusion.clear()
            return
        updates = self.without_fusion
        updates.append(metrics)
        # The controller has no history in the first update, so a run needs two to be judged.
        is_whole_run = len(updates) == self.config.num_updates > 1
        if len(updates) < _UPDATES_WITHOUT_FUSION and not is_whole_run:
            return
        mean_weight = fmean(update["credit/mean_weight"] for update in updates)
        if mean_weight < _ROWS_IGNORE_HINDSIGHT:
            return
        self.spoke_of_fusion = True
        logger.warning(
            "The fusion is off: in updates %d to %d the mean outcome weight was %.3f, so this run "
            "trains like GiGPO with token modulation. %s",
            updates[0]["update"],
            metrics["update"],
            mean_weight,
            _why_fusion_is_off(updates, self.config),
        )
