"""Skill-SD: GRPO plus an importance-weighted reverse KL to a teacher with skills.

Source: SDAR's reproduction (ZJU-REAL/SDAR at 8b85c23).
"""

import jax.numpy as jnp
from jaxtyping import Array

from uniopsd.config import setting
from uniopsd.learn import teachers
from uniopsd.learn.losses import Targets
from uniopsd.methods.method import Method


class Settings:
    skill_sd: float = setting(0.001, "Weight of the auxiliary loss")


def weighted_reverse_kl(logprobs: Array, targets: Targets, config: Settings) -> Array:
    """k3 towards the teacher, times the policy ratio, with a gradient through both."""
    excess = logprobs - targets.teacher
    ratio = jnp.exp(jnp.minimum(logprobs - targets.behaviour, 10))
    return config.skill_sd * ratio * (jnp.expm1(jnp.minimum(-excess, 20)) + excess)


SKILL_SD = Method(
    teacher=teachers.skills,
    auxiliary=weighted_reverse_kl,
    settings={"loss": Settings},
)
