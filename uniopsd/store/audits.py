"""An audit's rows and true advantages, kept so that other rules can be scored on them."""

import json
from pathlib import Path
from typing import Any, NamedTuple

from uniopsd.errors import UserError
from uniopsd.files import Record, as_record, write_whole
from uniopsd.store.run_folder import FORMAT_VERSION, RunFolder, read_versioned

Batches = list[list[Record]]  # the rows of each batch of groups, as `rows/` has them

_TOKEN_FIELDS = "prompt_ids", "teacher_prompt_ids", "further_teacher_prompt_ids", "allowed_ids"


class Truth(NamedTuple):
    """The estimated advantage of one sampled row."""

    row: int  # counted through all batches
    advantage: float
    variance: float  # of the estimate


class Continuations(NamedTuple):
    """All that an audit played and scored."""

    step: int
    tasks: int
    continuations: int
    overrides: dict[str, Any]  # the flags that shaped it
    controller: tuple[float, int]
    method_state: dict[str, float]  # the numbers in the state of the run's method
    peer: Batches
    placebo: Batches
    truth: list[Truth]


def without_tokens(row: dict[str, Any]) -> dict[str, Any]:
    """A logged row less its prompts, which would make up most of the file."""
    return {name: value for name, value in row.items() if name not in _TOKEN_FIELDS}


def _file(folder: RunFolder, step: int) -> Path:
    return folder.path / "audits" / f"{step:06}.json"


def write_continuations(folder: RunFolder, played: Continuations) -> None:
    fields = played._asdict()
    for teacher in ("peer", "placebo"):
        fields[teacher] = [[row.data for row in batch] for batch in fields[teacher]]
    fields["truth"] = [truth._asdict() for truth in played.truth]
    text = json.dumps({"format_version": FORMAT_VERSION, **fields})
    write_whole(_file(folder, played.step), text + "\n")


def stored_steps(folder: RunFolder) -> list[int]:
    files = (folder.path / "audits").glob("*.json")
    return sorted(int(file.stem) for file in files if file.stem.isdecimal())


def _batches(record: Record, teacher: str) -> Batches:
    batches = record.get(teacher, list, "a list of batches")
    if not batches or not all(isinstance(batch, list) and batch for batch in batches):
        raise record.error(teacher, "must be a list of lists of rows")
    return [
        [as_record(row, f"{record.where}, {teacher}'s batch {number}") for row in batch]
        for number, batch in enumerate(batches, 1)
    ]


def _truth(record: Record, rows: int) -> list[Truth]:
    truths = []
    for found in record.get("truth", list, "a list"):
        entry = as_record(found, f"{record.where}, truth")
        row = entry.get("row", int, "a whole number")
        if not 0 <= row < rows:
            raise entry.error("row", f"must lie below the {rows} rows")
        truths.append(Truth(row, entry.number("advantage"), entry.number("variance")))
    if not truths:
        raise record.error("truth", "is empty")
    return truths


def read_continuations(folder: RunFolder, step: int) -> Continuations:
    path = _file(folder, step)
    if not path.exists():
        stored = ", ".join(map(str, stored_steps(folder))) or "none"
        raise UserError(
            f"{folder.path} has no stored audit of step {step}. Audit it without --stored first, "
            f"or choose a --step that has one: {stored}."
        )
    record = read_versioned(path)
    peer, placebo = _batches(record, "peer"), _batches(record, "placebo")
    if list(map(len, peer)) != list(map(len, placebo)):
        raise record.error("placebo", "must have the same rows as 'peer'")
    controller = record.numbers("controller")
    if len(controller) != 2:
        raise record.error("controller", "must be its average and its count of rows")
    return Continuations(
        step=step,
        tasks=record.get("tasks", int, "a whole number"),
        continuations=record.get("continuations", int, "a whole number"),
        overrides=record.get("overrides", dict, "an object"),
        controller=(controller[0], int(controller[1])),
        method_state=record.get("method_state", dict, "an object"),
        peer=peer,
        placebo=placebo,
        truth=_truth(record, sum(map(len, peer))),
    )
