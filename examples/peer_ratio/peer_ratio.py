"""GiGPO, plus credit for how many times likelier another episode's success makes an action.

By Bayes' rule, π(action | a peer's success) / π(action) tells how strongly the action goes with
that success. Its mean over the policy's own actions is 1 in every state, so unlike a gap it can be
compared between states, and needs no second row at the same anchor.
"""

from collections.abc import Sequence

import jax.numpy as jnp

from uniopsd import Method, setting
from uniopsd.config import Config, CreditConfig
from uniopsd.credit import Credit, Evidence, rules
from uniopsd.credit import statistics as stats
from uniopsd.learn.teachers import hindsight_prefix
from uniopsd.records import Episode, Row


class Settings:
    ratio_weight: float = setting(3.0, "The spread of hindsight credit, over outcome credit's")
    ratio_cap: float = setting(5.0, "Larger ratios of probabilities count as this", above=1)


def other_winner(rows: Sequence[Row], config: Config) -> list[str]:
    """Every episode, won or lost, sees the first winner of its group that is not itself."""
    winners: dict[str, list[Episode]] = {}
    for row in rows:
        if row.index == 0 and row.episode.won and row.episode.actions:
            winners.setdefault(row.episode.group, []).append(row.episode)

    def prefix(episode: Episode) -> str:
        others = [other for other in winners.get(episode.group, []) if other is not episode]
        return hindsight_prefix(others[0].actions) if others else ""

    return [prefix(row.episode) for row in rows]


def rule(evidence: Evidence, config: CreditConfig) -> Credit:
    """A^E + A^S + the action's ratio, centred and scaled to A^S's spread on the taught rows."""
    rows = evidence.rows
    taught = evidence.taught & rows.span.any(-1)
    log_ratio = jnp.where(rows.span, rows.gaps, 0.0).sum(-1)
    ratio = jnp.minimum(jnp.exp(log_ratio), config.ratio_cap)

    spread = stats.sample_std(ratio, taught)
    scale = stats.sample_std(evidence.outcome, taught) / (spread + config.epsilon)
    scale = jnp.where(spread > config.epsilon, scale, 0.0)
    hindsight = scale * stats.centred(ratio, taught)

    step = evidence.outcome + config.ratio_weight * hindsight
    credit = rules.credit_per_row(evidence, evidence.episode, step)
    return credit._replace(
        outcome_credit=evidence.outcome,
        hindsight_credit=hindsight,
        outcome_weight=jnp.where(taught, 1 / (1 + config.ratio_weight), 1.0),
    )


METHOD = Method(
    teacher=other_winner, advantage=rule, reads=("spans",), settings={"credit": Settings}
)
