"""SDAR, and its reproductions of OPSD and GRPO+OPSD: a gated loss towards a teacher with skills.

Source: ZJU-REAL/SDAR at 8b85c23.
"""

from typing import cast

import jax
from jaxtyping import Array

from uniopsd.config import Config, setting
from uniopsd.errors import UserError
from uniopsd.learn import teachers
from uniopsd.learn.losses import Targets
from uniopsd.methods.method import Method


class Weight:
    gated: float = setting(0.01, "Weight of the auxiliary loss")


class WeightAndGate(Weight):
    gate_beta: float = setting(5.0, "Sharpness of the gate")


def gated_distillation(logprobs: Array, targets: Targets, config: WeightAndGate) -> Array:
    """Raises the tokens that the teacher likes better than the current policy does."""
    gap = targets.teacher - logprobs
    return config.gated * jax.nn.sigmoid(config.gate_beta * jax.lax.stop_gradient(gap)) * gap


def ungated_distillation(logprobs: Array, targets: Targets, config: Weight) -> Array:
    """GRPO+OPSD as published: the gate is 0.5, so the gradient ignores the teacher."""
    return config.gated * 0.5 * (targets.teacher - logprobs)


def check_has_loss(config: Config) -> None:
    if not cast(Weight, config.loss).gated:
        raise UserError(f"loss.gated=0 takes away the only loss of {config.method}. Raise it.")


SDAR = Method(
    teacher=teachers.skills,
    auxiliary=gated_distillation,
    settings={"loss": WeightAndGate},
)

OPSD = Method(
    teacher=teachers.skills,
    auxiliary=gated_distillation,
    policy_weight=0.0,
    settings={"loss": WeightAndGate},
    check=check_has_loss,
)

GRPO_OPSD = Method(
    teacher=teachers.skills,
    auxiliary=ungated_distillation,
    settings={"loss": Weight},
)
