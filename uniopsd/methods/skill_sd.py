"""Skill-SD: GRPO plus an importance-weighted reverse KL to a teacher with skills.

Source: SDAR's reproduction (ZJU-REAL/SDAR at 8b85c23). The loss is a public name of
`learn/losses.py`.
"""

from uniopsd.config import setting
from uniopsd.learn import losses, teachers
from uniopsd.methods.method import Method


class Settings:
    skill_sd: float = setting(0.001, "Weight of the auxiliary loss")


SKILL_SD = Method(
    teacher=teachers.skills,
    auxiliary=losses.weighted_reverse_kl,
    settings={"loss": Settings},
)
