"""A method of one's own: GiGPO, plus a bonus for each token that hindsight likes better."""

import jax.numpy as jnp

from uniopsd import Method, setting
from uniopsd.credit import rules
from uniopsd.learn import teachers


class Settings:
    bonus: float = setting(0.5, "Weight of the gap")
    gap_limit: float = setting(1.0, "Gaps are clipped to this size", above=0)


def rule(evidence, config):
    credit = rules.gigpo(evidence, config)
    gaps = jnp.clip(evidence.rows.gaps, -config.gap_limit, config.gap_limit)
    return credit._replace(advantages=credit.advantages + config.bonus * gaps)


METHOD = Method(
    teacher=teachers.peer,
    advantage=rule,
    settings={"credit": Settings},
    constants={"loss.kl": 0.0},
)
