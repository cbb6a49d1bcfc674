"""StepOPSD: GRPO with each action's span shaped by a stale teacher that reads a peer.

Source: summaries of its paper, and a third party's fork. The rule is a public name of
`credit/rules.py`.
"""

from uniopsd.config import setting
from uniopsd.credit import rules
from uniopsd.learn import teachers
from uniopsd.methods.method import Method


class Settings:
    span_lambda_0: float = setting(0.05, "Initial strength of the shaping", most=1)
    span_decay_updates: int = setting(50, "Update at which shaping ends", least=1)
    span_alpha: float = setting(0.2, "Clipping radius of token weights", below=1)
    span_budget: float = setting(2.0, "Most that a span is scaled up or down", least=1)


STEPOPSD = Method(
    teacher=teachers.peer,
    teacher_weights=teachers.stale_copy,
    advantage=rules.stepopsd,
    reads=("spans",),
    settings={"credit": Settings},
)
