"""SDAR, and its reproductions of OPSD and GRPO+OPSD: a gated loss towards a teacher with skills.

Source: ZJU-REAL/SDAR at 8b85c23. The two losses are public names of `learn/losses.py`.
"""

import logging

from uniopsd.config import Config, setting
from uniopsd.learn import losses, teachers
from uniopsd.methods.method import Method

logger = logging.getLogger(__name__)


class Weight:
    gated: float = setting(0.01, "Weight of the auxiliary loss")


class WeightAndGate(Weight):
    gate_beta: float = setting(5.0, "Sharpness of the gate")


def check_has_loss(config: Config) -> None:
    if not config.loss.gated:
        logger.warning(
            "Little or nothing can be learnt: loss.gated=0 takes away the only loss of %s. "
            "Raise it.",
            config.method,
        )


SDAR = Method(
    teacher=teachers.skills,
    auxiliary=losses.gated_distillation,
    settings={"loss": WeightAndGate},
)

OPSD = Method(
    teacher=teachers.skills,
    auxiliary=losses.gated_distillation,
    policy_weight=0.0,
    settings={"loss": WeightAndGate},
    check=check_has_loss,
)

GRPO_OPSD = Method(
    teacher=teachers.skills,
    auxiliary=losses.ungated_distillation,
    settings={"loss": Weight},
)
