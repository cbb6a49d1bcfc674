"""Rows as JSON: those that a run logs, and the `credit` command for any trainer's."""

import collections
import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from uniopsd.config import Config, freeze
from uniopsd.credit import Credit, assign_credit, initial_controller, make_rows
from uniopsd.errors import UserError
from uniopsd.files import Record, read_records, user_path
from uniopsd.learn.methods import find_method
from uniopsd.records import Turn
from uniopsd.run_folder import RunFolder

if TYPE_CHECKING:  # The `credit` command starts without the model's libraries.
    from uniopsd.rollout.chat import Chat
    from uniopsd.run.update import Experience

logger = logging.getLogger(__name__)

_LARGEST = 1e9  # Squares of sums of larger values would overflow float32.
_MOST_PADDED_TOKENS = 2**29


def _credit_fields(credit: Credit, row: int, forced: np.ndarray) -> dict[str, Any]:
    # Adding 0.0 turns -0.0 into 0.0.
    fields = {name: float(getattr(credit, name)[row]) + 0.0 for name in Credit._fields[:5]}
    advantages = np.where(forced, 0.0, credit.advantages[row, : len(forced)])
    return fields | {"advantages": (advantages + 0.0).tolist()}


def _constraint_fields(turn: Turn) -> dict[str, Any]:
    if turn.allowed is None:
        return {}
    masks = {"forced": turn.forced.tolist(), "allowed_ids": turn.allowed}
    return masks | {"admissible": turn.admissible}


def logged_rows(update: int, experience: "Experience", chat: "Chat") -> Iterator[dict[str, Any]]:
    for i, (row, scores) in enumerate(zip(experience.rows, experience.scores, strict=True)):
        episode, turn, teacher_ids = row.episode, row.turn, scores.teacher_prompt_ids
        yield {
            "update": update,
            "task": episode.group,
            "task_id": episode.task,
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
            **_credit_fields(experience.credit, i, turn.forced),
            "span": experience.spans[i],
            "teacher_prefix": scores.teacher_prefix or None,
            "response_tokens": [chat.decode([token], special=True) for token in turn.response_ids],
            "prompt_ids": turn.prompt_ids.tolist(),
            "teacher_prompt_ids": None if teacher_ids is None else teacher_ids.tolist(),
            "response_ids": turn.response_ids.tolist(),
            "logprobs": scores.behaviour.tolist(),
            **_constraint_fields(turn),
        }


def _update(record: Record) -> int:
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


def _columns(record: Record, spans: bool) -> dict[str, Any]:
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


def _shape(updates: Iterable[list[int]], rows: Sequence[dict[str, Any]]) -> tuple[int, int]:
    """One shape for all updates, so that credit compiles once."""
    height, width = max(map(len, updates)), max(len(row["gaps"]) for row in rows)
    if height * width > _MOST_PADDED_TOKENS:
        raise UserError(
            f"An update of {height:,} rows and a row of {width:,} tokens exceed "
            f"{_MOST_PADDED_TOKENS:,} padded tokens. Check that 'update' tells the updates apart."
        )
    return height, width


def credit_rows(records: Sequence[Record], config: Config) -> list[dict[str, Any]]:
    """The rows in their own order with credit added. The controller runs in order of update."""
    method, updates, rows = find_method(config.method), collections.defaultdict(list), []
    for index, record in enumerate(records):
        updates[_update(record)].append(index)
        rows.append(_columns(record, method.shapes_spans))
    shape, controller, fields = _shape(updates.values(), rows), initial_controller(), {}
    for update, indices in sorted(updates.items()):
        columns = {name: [rows[index][name] for index in indices] for name in rows[0]}
        inputs = make_rows(**columns, shape=shape), controller, np.int32(update)
        credit, controller = jax.device_get(assign_credit(*inputs, method.advantage, config.credit))
        for place, index in enumerate(indices):
            fields[index] = _credit_fields(credit, place, rows[index]["forced"])
    if len(updates) < max(updates):
        logger.warning("Some earlier updates are absent, so the controller has not seen them.")
    return [record.data | fields[index] for index, record in enumerate(records)]


def credit_files(paths: Sequence[str], overrides: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Credit for files of rows. A run's folder stands for its rows, method and constants."""
    config, files = freeze({}, overrides), []
    for path in paths:
        if not user_path(path).is_dir():
            files.append(path)
            continue
        folder = RunFolder.find(path)
        config, files = folder.config(overrides), [*files, *map(str, folder.row_files())]
    if not (records := [record for file in files for record in read_records(file)]):
        raise UserError(f"There are no rows in {', '.join(paths)}. Give one JSON object a line.")
    return credit_rows(records, config)
