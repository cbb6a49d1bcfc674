"""The rules that the audit chooses among, and the chosen one's placebo."""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp

from examples.peer_ratio import peer_ratio
from uniopsd import Method
from uniopsd.config import Config, CreditConfig
from uniopsd.credit import Credit, Evidence, equations, rules
from uniopsd.credit import statistics as stats
from uniopsd.learn import teachers
from uniopsd.methods import placebo
from uniopsd.records import Row

_CHANGES_NOTHING = "go to ", "open ", "close ", "examine ", "look", "inventory", "help"


def _without_detours(actions: Sequence[str]) -> list[str]:
    """Drops ALFWorld's visits in which nothing was taken, put or used."""
    visits: list[list[str]] = []
    for action in actions:
        if action.startswith("go to ") or not visits:
            visits.append([])
        visits[-1].append(action)
    useful = [visit for visit in visits if not all(x.startswith(_CHANGES_NOTHING) for x in visit)]
    return [action for visit in useful for action in visit]


def direct_peer(rows: Sequence[Row], config: Config) -> list[str]:
    """Failed episodes see their group's first winner, without its detours."""
    prefixes: dict[str, str] = {}
    for episode in (row.episode for row in rows if row.episode.won):
        prefix = teachers.hindsight_prefix(_without_detours(episode.actions))
        prefixes.setdefault(episode.group, prefix)
    return ["" if row.episode.won else prefixes.get(row.episode.group, "") for row in rows]


def even_mix(evidence: Evidence, config: CreditConfig) -> Credit:
    """The paper's two credits at a fixed outcome weight of one half."""
    weight = jnp.where(evidence.taught, 0.5, 1.0)
    fused = equations.fuse(weight, evidence.outcome, evidence.hindsight)
    return rules.credit_per_row(evidence, evidence.episode, fused)


def centred_among_taught(evidence: Evidence, config: CreditConfig) -> Credit:
    """The even mix, with mean gaps centred among a task's taught rows alone."""
    rows, taught = evidence.rows, evidence.taught
    centred = stats.group_centred(stats.mean(rows.gaps, rows.tokens), rows.task, taught)
    spread = stats.sample_std(centred, taught) + config.epsilon
    hindsight = centred * stats.sample_std(evidence.outcome, taught) / spread
    return even_mix(evidence._replace(hindsight=hindsight), config)


def _ratio_with(**constants: float) -> Method:
    keys = {f"credit.{name}": value for name, value in constants.items()}
    return dataclasses.replace(peer_ratio.METHOD, constants=keys)


EVEN_MIX = Method(teacher=teachers.peer, advantage=even_mix)
CENTRED = Method(teacher=teachers.peer, advantage=centred_among_taught)
NO_DETOURS = Method(teacher=direct_peer, advantage=even_mix)
WINNERS_TOO = Method(teacher=peer_ratio.other_winner, advantage=even_mix)
RATIO_OF_FAILED = dataclasses.replace(peer_ratio.METHOD, teacher=teachers.peer)
RATIO_WEIGHT_1 = _ratio_with(ratio_weight=1.0)
RATIO_WEIGHT_6 = _ratio_with(ratio_weight=6.0)
RATIO_CAP_2 = _ratio_with(ratio_cap=2.0)
RATIO_CAP_20 = _ratio_with(ratio_cap=20.0)
RATIO_PLACEBO = dataclasses.replace(
    peer_ratio.METHOD,
    teacher=placebo.stranger,
    next_state=placebo.remember,
    constants={"teacher.context": f"{peer_ratio.__name__}:other_winner"},
)
