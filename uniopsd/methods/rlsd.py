"""RLSD: GRPO's advantage, modulated token by token by a teacher with skills.

Source: SDAR's reproduction (ZJU-REAL/SDAR at 8b85c23). It shares UniOPSD's modulation and its
keys.
"""

from uniopsd.config import CreditConfig
from uniopsd.credit import Credit, Evidence, equations, rules
from uniopsd.learn import teachers
from uniopsd.methods.method import Method


@rules.depends_on("gaps", "epsilon", "lambda_0", "decay_updates", "epsilon_w")
def rule(evidence: Evidence, config: CreditConfig) -> Credit:
    credit = rules.grpo(evidence, config)
    strength = equations.modulation_strength(evidence.update, config.lambda_0, config.decay_updates)
    weight = equations.token_weight(credit.episode_credit, evidence.rows.gaps, config)
    advantages = equations.modulate(credit.episode_credit, weight, strength)
    return credit._replace(advantages=advantages, metrics={"modulation": strength})


RLSD = Method(teacher=teachers.skills, advantage=rule)
