"""Rows as JSON: those that a run logs, and the `credit` command for any trainer's."""

import itertools
import logging
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from uniopsd.config import Config, freeze
from uniopsd.credit import Credit, Rows, assign_credit, initial_controller, make_rows
from uniopsd.errors import UserError
from uniopsd.files import Record, read_records, user_path
from uniopsd.learn.methods import find_method
from uniopsd.rollout.chat import Chat
from uniopsd.run.update import Experience
from uniopsd.run_folder import RunFolder

logger = logging.getLogger(__name__)

_LARGEST = 1e9  # Squares of sums of larger values would overflow float32.
_MOST_PADDED_TOKENS = 2**29


def _credit_fields(credit: Credit, row: int, tokens: int) -> dict[str, Any]:
    # Adding 0.0 turns -0.0 into 0.0.
    fields = {name: float(getattr(credit, name)[row]) + 0.0 for name in Credit._fields[:5]}
    return fields | {"advantages": (credit.advantages[row, :tokens] + 0.0).tolist()}


def logged_rows(update: int, experience: Experience, chat: Chat) -> Iterator[dict[str, Any]]:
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
            **_credit_fields(experience.credit, i, len(scores.gaps)),
            "span": experience.spans[i],
            "teacher_prefix": scores.teacher_prefix or None,
            "response_tokens": [chat.decode([token], special=True) for token in turn.response_ids],
            "prompt_ids": turn.prompt_ids.tolist(),
            "teacher_prompt_ids": None if teacher_ids is None else teacher_ids.tolist(),
            "response_ids": turn.response_ids.tolist(),
            "logprobs": scores.behaviour.tolist(),
        }


def _update(record: Record) -> int:
    text = record.identifier("update")
    if not (text.isascii() and text.isdigit() and len(text) < 10 and int(text) >= 1):
        raise record.error("update", f"must be a whole number that counts from 1, not {text}")
    return int(text)


def _columns(record: Record, spans: bool) -> tuple[Any, ...]:
    values = {name: [record.number(name)] for name in ("episode_return", "step_return")}
    values["gaps"] = gaps = record.numbers("gaps")
    if not gaps:
        raise record.error("gaps", "is empty. Give one gap per response token, 0 if untaught")
    for name, numbers in values.items():
        if max(map(abs, numbers)) > _LARGEST:
            raise record.error(name, f"must lie within ±{_LARGEST:g}")
    span = record.numbers("span") if spans and "span" in record.data else [0, len(gaps)]
    if len(span) != 2 or not 0 <= span[0] <= span[1] <= len(gaps):
        raise record.error("span", "must be [start, end] within the response's tokens")
    episode = record.identifier("episode") if spans else None
    ids = record.identifier("task"), record.identifier("anchor")
    return *ids, *values["episode_return"], *values["step_return"], np.float32(gaps), episode, span


def _padded(update: int, columns: Sequence[tuple[Any, ...]]) -> Rows:
    if len(columns) * max(len(row[4]) for row in columns) > _MOST_PADDED_TOKENS:
        raise UserError(
            f"Update {update}'s rows times its longest row's tokens exceed {_MOST_PADDED_TOKENS:,}. "
            "Check that 'update' tells the updates apart."
        )
    return make_rows(*map(list, zip(*columns, strict=True)))  # type: ignore[arg-type]


def credit_rows(records: Sequence[Record], config: Config) -> list[dict[str, Any]]:
    """The rows in their own order with credit added. The controller runs in order of update."""
    method = find_method(config.method)
    updates = [_update(record) for record in records]
    columns = [_columns(record, method.shapes_spans) for record in records]
    controller, fields = initial_controller(), {}
    by_update = sorted(range(len(records)), key=updates.__getitem__)
    for update, members in itertools.groupby(by_update, updates.__getitem__):
        indices = list(members)
        rows = _padded(update, [columns[i] for i in indices])
        result = assign_credit(rows, controller, np.int32(update), method.advantage, config.credit)
        credit, controller = jax.device_get(result)
        for row, index in enumerate(indices):
            fields[index] = _credit_fields(credit, row, len(records[index].data["gaps"]))
    if len(set(updates)) < max(updates):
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
