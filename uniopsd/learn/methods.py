"""The table of methods. Nothing in the loop knows a method's name."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from uniopsd.config import ABLATIONS, Config
from uniopsd.credit import rivals, rules
from uniopsd.errors import UserError
from uniopsd.imports import find_attribute
from uniopsd.learn import losses, teachers
from uniopsd.records import Peer, Row


@dataclasses.dataclass(frozen=True)
class Method:
    """The choices that turn the one training loop into a method."""

    teacher: teachers.TeacherContext = teachers.untaught
    advantage: rules.Rule = rules.grpo
    auxiliary: losses.AuxiliaryLoss | None = None
    student_skills: bool = False
    policy_weight: float = 1.0
    stale_teacher: bool = False  # scores with weights refreshed every `teacher.refresh_every`
    shapes_spans: bool = False  # its rule reads `Rows.span`, which `teacher.span_tag` marks
    reads: tuple[str, ...] = ()  # the optional arguments of `make_rows` that its rule needs
    remembers_peers: bool = False  # its teacher also takes the peers of earlier updates

    def prefixes(self, rows: Sequence[Row], config: Config, peers: Sequence[Peer]) -> list[str]:
        teacher: Any = self.teacher
        return teacher(rows, config, peers) if self.remembers_peers else teacher(rows, config)

    @property
    def uses_skills(self) -> bool:
        return self.student_skills or self.teacher is teachers.skills


METHODS = {
    "uniopsd": Method(teachers.peer, rules.uniopsd),
    "invvar": Method(teachers.peer, rules.invvar),
    "frozen_rho": Method(teachers.peer, rules.frozen_rho),
    "placebo": Method(teachers.placebo, rules.uniopsd, remembers_peers=True),
    "gigpo": Method(advantage=rules.gigpo),
    "grpo": Method(),
    "skill_grpo": Method(student_skills=True),
    "opsd": Method(teachers.skills, auxiliary=losses.gated_distillation, policy_weight=0.0),
    "grpo_opsd": Method(teachers.skills, auxiliary=losses.ungated_distillation),
    "sdar": Method(teachers.skills, auxiliary=losses.gated_distillation),
    "skill_sd": Method(teachers.skills, auxiliary=losses.weighted_reverse_kl),
    "rlsd": Method(teachers.skills, rules.rlsd),
    "stepopsd": Method(teachers.peer, rules.stepopsd, stale_teacher=True, shapes_spans=True),
    # `config/presets.py` has the settings that these bring.
    "agentopsd": Method(teachers.skills, rivals.agentopsd, reads=("turn", "won")),
    "adrs": Method(teachers.skills, rivals.adrs, reads=("logprobs",)),
    "hgpo": Method(advantage=rivals.hgpo, reads=("turn",)),
    "graphgpo": Method(advantage=rivals.graphgpo, reads=("turn", "won", "valid", "states")),
    "rloo": Method(advantage=rivals.rloo),
    "dapo": Method(),
    "gspo": Method(),
    "dr_grpo": Method(advantage=rivals.dr_grpo),
}


def find_method(name: str) -> Method:
    """A method of the table, or a user's as `module:attribute`."""
    if name in METHODS:
        return METHODS[name]
    if not all(name.partition(":")):
        known = ", ".join([*METHODS, *ABLATIONS])
        raise UserError(
            f"Unknown method '{name}'. Choose one of {known}, or give module:attribute."
        )
    method = find_attribute(name, "the method")
    if not isinstance(method, Method):
        raise UserError(f"'{name}' must be a uniopsd.Method. See docs/how-to/methods.md.")
    return method
