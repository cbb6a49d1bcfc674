"""RetireOPD: GRPO and Skill-SD's loss from a trained teacher, until the student has caught up.

Source: third parties' copies of later files of ZJU-REAL/SDAR. Its loss is known second-hand.
"""

import logging
from collections.abc import Sequence
from typing import Any, cast

from uniopsd.config import Config, setting
from uniopsd.console.progress import say
from uniopsd.errors import UserError
from uniopsd.learn import teachers
from uniopsd.methods import skill_sd
from uniopsd.methods.method import Evaluated, Experience, Method, MethodState
from uniopsd.records import Row

logger = logging.getLogger(__name__)

_TINY = 1e-8


class Retirement:
    own_score: float = setting(0.0, "The teacher's own `eval.metric`, with its context; 0 for 1")
    retire_share: float = setting(0.9, "Share of that score which the student must reach")
    retire_block: int = setting(5, "Updates between tests for retirement", least=1)


def _retirement(config: Config) -> Retirement:
    return cast(Retirement, config.teacher)


def until_retired(
    rows: Sequence[Row],
    config: Config,
    state: MethodState,
    context: teachers.TeacherContext = teachers.skills,
) -> Sequence[Any]:
    return [None] * len(rows) if state["retired"] else context(rows, config)


def taught_rows(experience: Experience) -> list[bool]:
    """Elsewhere the loss would pull towards the policy that sampled."""
    return [scores.teacher_prompt_ids is not None for scores in experience.scores]


def note_distance(experience: Experience) -> MethodState:
    """Keeps K, the mean over taught tokens of minus the gap, of the last block's updates."""
    total = 0.0
    tokens = 0
    for row, scores in zip(experience.rows, experience.scores, strict=True):
        if scores.teacher_prompt_ids is not None:
            total -= float(scores.gaps.sum())
            tokens += row.turn.free_tokens
    if not tokens:
        return {}
    distances = [*experience.state["distances"], total / tokens]
    return {"distances": distances[-_retirement(experience.config).retire_block :]}


def consider_retiring(evaluated: Evaluated) -> MethodState:
    """At a block's end: retires if K has stopped falling, and the score is near the teacher's."""
    state = evaluated.state
    settings = _retirement(evaluated.config)
    if state["retired"] or evaluated.update % settings.retire_block or not state["distances"]:
        return {}
    distance = sum(state["distances"]) / len(state["distances"])
    earlier = state["last_block"]
    retired = False
    if earlier and abs(earlier["distance"]) > _TINY:
        progress = (earlier["distance"] - distance) / earlier["distance"]
        competence = (earlier["score"] + evaluated.score) / (2 * (settings.own_score or 1))
        retired = progress <= 0 and competence >= settings.retire_share
    if retired:
        say(f"The teacher retires after update {evaluated.update}.")
    block = {"distance": distance, "score": evaluated.score}
    return {"retired": retired, "distances": [], "last_block": block}


def check(config: Config) -> None:
    if config.teacher.model == "auto":
        raise UserError(
            "retire_opd learns from a model that was trained with skills. Train one with "
            "skill_grpo, and set teacher.model to its run."
        )
    every = config.eval.every
    block = _retirement(config).retire_block
    if every and block % every:
        logger.warning(
            "retire_opd tests for retirement only where an evaluation ends a block, and "
            "eval.every=%d does not divide teacher.retire_block=%d. Make it so.",
            every,
            block,
        )
    if not _retirement(config).own_score:
        logger.warning(
            "retire_opd takes the teacher's score to be 1, so it may never retire. Set "
            "teacher.own_score to what `uniopsd evaluate --skills` gives for it."
        )
    if every and not config.eval.final_split:
        logger.warning(
            "eval.split=%s steers retire_opd, so its scores are no test. Set eval.final_split.",
            config.eval.split,
        )


RETIRE_OPD = Method(
    teacher=until_retired,
    auxiliary=skill_sd.weighted_reverse_kl,
    auxiliary_weights=taught_rows,
    state={"retired": False, "distances": [], "last_block": None},
    next_state=note_distance,
    after_evaluation=consider_retiring,
    metrics=lambda experience: {"teacher/retired": float(experience.state["retired"])},
    settings={"teacher": Retirement, "loss": skill_sd.Settings},
    constants={"loss.kl": 0.0, "loss.skill_sd": 0.01},
    check=check,
)
