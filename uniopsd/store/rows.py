"""Rows as JSON: as a run logs them, and as the `credit` command reads any trainer's."""

from collections.abc import Callable
from typing import Any

import numpy as np

from uniopsd.files import Record
from uniopsd.records import Row, Scores, Turn

CREDIT_FIELDS = (
    "episode_credit",
    "outcome_credit",
    "hindsight_credit",
    "outcome_weight",
    "fused_credit",
)

_LARGEST = 1e9  # Squares of sums of larger values would overflow float32.


def credit_fields(credit: Any, row: int, forced: np.ndarray) -> dict[str, Any]:
    # Adding 0.0 turns -0.0 into 0.0.
    fields = {name: float(getattr(credit, name)[row]) + 0.0 for name in CREDIT_FIELDS}
    advantages = np.where(forced, 0.0, credit.advantages[row, : len(forced)])
    return fields | {"advantages": (advantages + 0.0).tolist()}


def _constraint_fields(turn: Turn) -> dict[str, Any]:
    if turn.allowed is None:
        return {}
    masks = {"forced": turn.forced.tolist(), "allowed_ids": turn.allowed}
    return masks | {"admissible": turn.admissible}


def logged_row(
    update: int,
    row: Row,
    scores: Scores,
    credit: dict[str, Any],
    span: tuple[int, int],
    spell: Callable[[int], str],
) -> dict[str, Any]:
    episode, turn, teacher_ids = row.episode, row.turn, scores.teacher_prompt_ids
    return {
        "update": update,
        "task": episode.group,
        "task_id": episode.task,
        "seed": episode.reset_seed,
        "episode": episode.number,
        "turn": row.index,
        "anchor": row.anchor,
        "response": turn.response,
        "action": turn.action,
        "valid": turn.valid,
        "reward": turn.reward,
        "won": episode.won,
        "episode_return": row.episode_return,
        "step_return": row.step_return,
        "gaps": scores.gaps.tolist(),
        **credit,
        "span": span,
        "teacher_prefix": scores.teacher_prefix or None,
        "response_tokens": list(map(spell, turn.response_ids)),
        "prompt_ids": turn.prompt_ids.tolist(),
        "teacher_prompt_ids": None if teacher_ids is None else teacher_ids.tolist(),
        "response_ids": turn.response_ids.tolist(),
        "logprobs": scores.behaviour.tolist(),
        **_constraint_fields(turn),
    }


def update_of(record: Record) -> int:
    text = record.identifier("update")
    if not (text.isascii() and text.isdigit() and len(text) < 10 and int(text) >= 1):
        raise record.error("update", f"must be a whole number that counts from 1, not {text}")
    return int(text)


def _bounded(record: Record, field: str, values: list[float]) -> list[float]:
    if max(map(abs, values)) > _LARGEST:
        raise record.error(field, f"must lie within ±{_LARGEST:g}")
    return values


def _span(record: Record, tokens: int) -> list[float]:
    span = record.numbers("span") if "span" in record.data else [0.0, float(tokens)]
    whole = len(span) == 2 and all(map(float.is_integer, span))
    if not (whole and 0 <= span[0] <= span[1] <= tokens):
        raise record.error("span", "must be [start, end] within the response's tokens")
    return span


def _forced(record: Record, tokens: int) -> np.ndarray:
    if record.data.get("forced") in (None, ""):
        return np.zeros(tokens, bool)
    flags = record.flags("forced")
    if len(flags) != tokens:
        raise record.error("forced", f"has {len(flags)} entries. Give {tokens}, one for each gap")
    return np.array(flags, bool)


def credit_inputs(record: Record, spans: bool) -> dict[str, Any]:
    """A row's entry in each argument of `make_rows`."""
    row: dict[str, Any] = {name: record.identifier(name) for name in ("task", "anchor")}
    for name in ("episode_return", "step_return"):
        (row[name],) = _bounded(record, name, [record.number(name)])
    if not (gaps := record.numbers("gaps")):
        raise record.error("gaps", "is empty. Give one gap per response token, 0 if untaught")
    row["gaps"] = np.array(_bounded(record, "gaps", gaps), np.float32)
    row["forced"] = _forced(record, len(gaps))
    if spans:
        row |= {"episode": record.identifier("episode"), "spans": _span(record, len(gaps))}
    return row
