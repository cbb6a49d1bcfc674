"""GRPO and its variants, which credit a whole episode by its return and have no teacher.

Sources: the code of verl, verl-agent and TRL. Skill-GRPO is SDAR's (ZJU-REAL/SDAR at 8b85c23).
"""

import dataclasses

import jax.numpy as jnp

from uniopsd.config import CreditConfig
from uniopsd.credit import Credit, Evidence, equations, rules
from uniopsd.credit import statistics as stats
from uniopsd.learn import skills
from uniopsd.methods.method import Method


@rules.depends_on()
def centred_return(evidence: Evidence, config: CreditConfig) -> Credit:
    """GRPO without the division by the returns' deviation."""
    undivided = dataclasses.replace(config, mode="mean_norm")
    return rules.credit_per_row(evidence, equations.episode_credit(evidence.rows, undivided))


@rules.depends_on()
def leave_one_out(evidence: Evidence, config: CreditConfig) -> Credit:
    """A row's return less the mean of its task's other rows."""
    count = stats.group_size(evidence.rows.task, evidence.rows.real)
    centred = centred_return(evidence, config).episode_credit
    return rules.credit_per_row(evidence, centred * count / jnp.maximum(count - 1, 1))


GRPO = Method(advantage=rules.grpo)

SKILL_GRPO = Method(advantage=rules.grpo, student_prompt=skills.with_skills)

RLOO = Method(advantage=leave_one_out)

DR_GRPO = Method(advantage=centred_return, constants={"loss.average": "limit", "loss.kl": 0.0})

DAPO = Method(advantage=rules.grpo, constants={"loss.clip_high": 0.28, "rollout.rounds": 10})

GSPO = Method(
    advantage=rules.grpo,
    constants={
        "loss.ratio": "row",
        "loss.average": "row",
        "loss.clip": 3e-4,
        "loss.clip_high": 4e-4,
        "loss.dual_clip": 1e9,  # so, no dual clip
    },
)
