"""Finds the prompt, the answer and the category in a row, wherever its data set keeps them."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from uniopsd import files, tables
from uniopsd.errors import UserError

Prompt = str | list[dict[str, Any]]

# Where GSM8K, MATH, TRL, verl and FlashRAG keep each column. The first that a row has is taken.
USUAL_PLACES = {
    "prompt": ("prompt", "question", "problem", "messages"),
    "answer": (
        "answer",
        "reward_model.ground_truth.target",
        "reward_model.ground_truth",
        "ground_truth",
        "golden_answers",
        "final_answer",
        "solution",
    ),
    "category": ("category", "data_source"),
}
_ABSENT = object()


@dataclasses.dataclass(frozen=True)
class Row:
    """One task, checked."""

    columns: dict[str, Any]  # by their names in lower case, with `prompt` as text or messages
    where: str  # the file and the line
    from_csv: bool  # Then every cell is text, though it may spell a list.
    tools: list[dict[str, Any]]  # the schemas in its `tools` column
    messages: list[dict[str, Any]]  # the prompt, under the row's `system` and template options

    @property
    def prompt(self) -> Prompt:
        """What the model is shown. Text stays text where the row adds nothing to it."""
        text = self.columns["prompt"]
        return text if self.messages == [{"role": "user", "content": text}] else self.messages


def checked_places(columns: Any) -> dict[str, str]:
    """The option `columns`, which says where each named column is."""
    places = {} if columns is None else columns
    if not isinstance(places, Mapping) or not all(
        isinstance(text, str) and text for pair in places.items() for text in pair
    ):
        raise UserError('Give env.options its columns as, for example, {"prompt": "question"}.')
    return {name.lower(): place for name, place in places.items()}


def row_from(saved: tables.TableRow, places: Mapping[str, str]) -> Row:
    """The row with its columns in their places, and its prompt and tools read."""
    columns = dict(saved.data)
    for name, place in places.items():
        columns[name] = _at(saved, place)
        if columns[name] is _ABSENT and "." in place and _top_column(place) in saved.data:
            columns[name] = None  # Parquet does not tell a null field from one that is absent.
        if columns[name] is _ABSENT:
            raise saved.error(place, f"is missing. The columns are: {', '.join(saved.data)}")

    origins = dict(places)
    for name, usual_places in USUAL_PLACES.items():
        for place in usual_places:
            if name not in columns and (value := _at(saved, place)) is not _ABSENT:
                columns[name] = value
                origins[name] = place
    if "prompt" not in columns:
        raise saved.error(
            "prompt",
            f"is missing. The columns are: {', '.join(saved.data)}. Name the one that holds it in "
            'env.options, as in "columns": {"prompt": "text"}',
        )

    columns["prompt"] = _prompt(columns["prompt"], origins.get("prompt", "prompt"), saved.where)
    if origins.get("prompt") == "messages":
        del columns["messages"]
        if "prompt" not in places:
            _take_answer_from_prompt(columns)
    record = files.Record(columns, saved.where)
    prompt = columns["prompt"]
    messages = [{"role": "user", "content": prompt}] if isinstance(prompt, str) else prompt
    messages = tables.with_settings_of(record, messages)
    return Row(columns, saved.where, saved.from_csv, _tools(record), messages)


def _top_column(place: str) -> str:
    return place.partition(".")[0].strip().lower()


def _at(row: files.Record, place: str) -> Any:
    """The value at a dotted path, whose steps are a column, then keys or a list's positions."""
    if place.lower() in row.data:
        return row.data[place.lower()]
    value = row.data.get(_top_column(place), _ABSENT)
    for step in place.split(".")[1:]:
        value = files.Record({place: value}, row.where).structure(place)
        if isinstance(value, dict):
            value = value.get(step, _ABSENT)
        elif isinstance(value, list) and step.removeprefix("-").isdecimal():
            value = value[int(step)] if -len(value) <= int(step) < len(value) else _ABSENT
        else:
            return _ABSENT
    return value


def _prompt(value: Any, field: str, where: str) -> Prompt:
    record = files.Record({field: value}, where)
    if tables.holds_messages(value):
        messages = tables.read_messages(record, field)
        if not any(message.get("content", "").strip() for message in messages):
            raise record.error(field, "has no text in any of its messages")
        return messages
    if not isinstance(value, str) or not value.strip():
        raise record.error(field, "must be text, or a list of messages with a role and a content")
    return value


def _take_answer_from_prompt(columns: dict[str, Any]) -> None:
    """A `messages` column holds a whole conversation, whose last response is the reference."""
    messages = columns["prompt"]
    if isinstance(messages, list) and len(messages) > 1 and messages[-1]["role"] == "assistant":
        columns["prompt"] = messages[:-1]
        columns.setdefault("answer", messages[-1].get("content"))


def _tools(record: files.Record) -> list[dict[str, Any]]:
    """A bare name in the column stands for that one of the tools in `env.options`."""
    listed = record.structure("tools")
    if isinstance(listed, str):
        listed = listed.strip()
    if isinstance(listed, list) and listed and all(map(_is_name, listed)):
        return [{"type": "function", "function": {"name": name}} for name in listed]
    return tables.read_tools(files.Record(record.data | {"tools": listed}, record.where))


def _is_name(value: Any) -> bool:
    return isinstance(value, str) and value.isidentifier()
