"""Rows as JSON: as a run logs them, and as the `credit` command reads any trainer's."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from uniopsd.files import PathLike, Record
from uniopsd.records import Episode, Row, Scores, Turn
from uniopsd.tables import TableRow, read_table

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


def _further_contexts(scores: Scores) -> dict[str, Any]:
    if not scores.further_prompt_ids:
        return {}
    return {"further_teacher_prompt_ids": [ids.tolist() for ids in scores.further_prompt_ids]}


def _optional_fields(episode: Episode, turn: Turn) -> dict[str, Any]:
    fields: dict[str, Any] = dict(zip(("state", "next_state"), turn.states, strict=False))
    if turn.metrics:
        fields["metrics"] = turn.metrics
    if turn.conversation and turn.next_observation:  # A text prompt's is the whole next prompt.
        fields["result"] = turn.next_observation
    if not turn.valid and turn.next_info.get("why_invalid"):
        fields["why_invalid"] = str(turn.next_info["why_invalid"])
    if episode.environment is not None:
        fields["environment"] = episode.environment
    return fields


def logged_row(
    update: int,
    row: Row,
    scores: Scores,
    credit: dict[str, Any],
    span: tuple[int, int],
    spell: Callable[[int], str],
) -> dict[str, Any]:
    """One line of `rows/NNNNNN.jsonl`. `spell` gives a token's text."""
    episode = row.episode
    turn = row.turn
    teacher_ids = scores.teacher_prompt_ids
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
        "cut_off": turn.cut_off,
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
        **_further_contexts(scores),
        **_constraint_fields(turn),
        **_optional_fields(episode, turn),
    }


def read_rows(path: PathLike) -> list[TableRow]:
    """Any trainer's rows, from a table in any format."""
    values = "episode_return", "step_return", "gaps", "won", "valid", "span", "forced", "logprobs"
    return [row.with_values(*values) for row in read_table(path, "task")]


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


def _truth(record: Record, field: str) -> bool:
    if record.data.get(field) not in (0, 1):
        record.get(field, bool, "true or false")
    return bool(record.data[field])


def _turn(record: Record) -> int:
    text = record.identifier("turn")
    if not (text.isdecimal() and len(text) < 10):
        raise record.error(
            "turn", f"must be a whole number that counts the episode's rows, not {text}"
        )
    return int(text)


def _logprobs(record: Record) -> np.ndarray:
    values = record.numbers("logprobs")
    if len(values) != len(record.data["gaps"]):
        raise record.error("logprobs", "must have one number for each gap")
    return np.array(_bounded(record, "logprobs", values), np.float32)


def _states(record: Record) -> tuple[str, str | None]:
    """The next one is None where it has to come from the episode's next row."""
    before = record.identifier("state" if "state" in record.data else "anchor")
    given = [name for name in ("next_state", "next_anchor") if record.data.get(name) is not None]
    return before, record.identifier(given[0]) if given else None


_OPTIONAL: dict[str, Callable[[Record], Any]] = {
    "turn": _turn,
    "won": lambda record: _truth(record, "won"),
    "valid": lambda record: _truth(record, "valid"),
    "logprobs": _logprobs,
    "states": _states,
    "spans": lambda record: _span(record, len(record.data["gaps"])),
}


def _link_states(turns: Sequence[tuple[Record, dict[str, Any]]]) -> None:
    """Gives each turn of one episode that lacks a next state the state of the turn after it."""
    following_state = None
    for record, row in reversed(turns):
        state, next_state = row["states"]
        if next_state is None:
            next_state = following_state
        if next_state is None and not row["won"]:
            problem = "is missing. A lost episode's last row needs the state that it ended in"
            raise record.error("next_state", problem)
        row["states"] = state, next_state
        following_state = state


def link_turns(records: Sequence[Record], rows: Sequence[dict[str, Any]]) -> None:
    """Checks that one update's turns are distinct, and fills in the states that they lead to."""
    episodes: dict[tuple[str, str], dict[int, tuple[Record, dict[str, Any]]]] = {}
    for record, row in zip(records, rows, strict=True):
        turns = episodes.setdefault((row["task"], row["episode"]), {})
        if row["turn"] in turns:
            raise record.error("turn", "repeats one of the same episode. Remove copies of rows")
        turns[row["turn"]] = record, row
    if "states" in rows[0]:
        for turns in episodes.values():
            _link_states([turns[number] for number in sorted(turns)])


def credit_inputs(record: Record, columns: Sequence[str]) -> dict[str, Any]:
    """A row's entry in each argument of `make_rows`, with these of the optional `columns`."""
    row: dict[str, Any] = {name: record.identifier(name) for name in ("task", "anchor")}
    for name in ("episode_return", "step_return"):
        (row[name],) = _bounded(record, name, [record.number(name)])
    if not (gaps := record.numbers("gaps")):
        raise record.error("gaps", "is empty. Give one gap per response token, 0 if untaught")
    row["gaps"] = np.array(_bounded(record, "gaps", gaps), np.float32)
    row["forced"] = _forced(record, len(gaps))
    if "spans" in columns or "turn" in columns:
        row["episode"] = record.identifier("episode")
    return row | {name: _OPTIONAL[name](record) for name in columns}
