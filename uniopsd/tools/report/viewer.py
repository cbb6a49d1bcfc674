"""Packs the logged rows of runs into the viewer."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from tokenizers import Tokenizer

from uniopsd.errors import UserError
from uniopsd.evaluation.pairing import Warn
from uniopsd.evaluation.viewer import MOST_BYTES, Turn, packed_task, page_of
from uniopsd.files import Record, read_records, read_text
from uniopsd.store.rows import CREDIT_FIELDS
from uniopsd.tools.report.runs import Run, Study, grouped


def _tokenizer(run: Run) -> Tokenizer | None:
    """Rows hold prompts as ids. Without the run's tokenizer the viewer shows no prompts."""
    if not (path := run.folder.tokenizer_file).exists():
        return None
    text = read_text(path)
    try:
        return Tokenizer.from_str(text)
    except Exception as error:  # The library raises nothing narrower.
        raise UserError(f"{path} is not a tokenizer ({error}). Copy it again.") from None


def _prompt(record: Record, tokenizer: Tokenizer | None) -> str:
    if tokenizer is None:
        return ""
    ids = record.get("prompt_ids", list, "a list of token ids")
    try:
        return tokenizer.decode(ids, skip_special_tokens=False)
    except (TypeError, OverflowError):
        raise record.error("prompt_ids", "must hold token ids") from None


def _turn(record: Record, tokenizer: Tokenizer | None) -> Turn:
    tokens = record.texts("response_tokens")
    turn: Turn = {name: record.number(name) for name in (*CREDIT_FIELDS, "step_return")}
    turn |= {name: record.identifier(name) for name in ("task", "anchor")}
    turn |= {name: record.get(name, int, "a whole number") for name in ("episode", "turn")}
    turn |= {name: record.get(name, bool, "true or false") for name in ("won", "valid")}
    for name in ("gaps", "advantages"):
        if len(values := record.numbers(name)) != len(tokens):
            raise record.error(name, f"must have a number for each of the {len(tokens)} tokens")
        turn[name] = np.round(values, 3).tolist()
    return turn | {
        "tokens": tokens,
        "taught": any(record.data["gaps"]),
        "prefix": record.get("teacher_prefix", str | None, "a string or null"),
        "prompt": _prompt(record, tokenizer),
    }


def _with_disagreements(turns: list[Turn]) -> list[Turn]:
    """As the paper counts them: on rows with both signals, and with 0 as a sign of its own."""
    for anchor_group in grouped(turns, lambda turn: turn["anchor"]):
        varied = len({np.float32(turn["step_return"]) for turn in anchor_group}) > 1
        for turn in anchor_group:
            differ = np.sign(turn["outcome_credit"]) != np.sign(turn["hindsight_credit"])
            turn["disagrees"] = bool(varied and turn["taught"] and differ)
    return turns


def _update(run: Run, path: Path) -> dict[str, Any]:
    tokenizer = _tokenizer(run)
    turns = (_turn(record, tokenizer) for record in read_records(path))
    groups = grouped(turns, lambda turn: turn["task"])
    tasks = [packed_task(_with_disagreements(group)) for group in groups]
    return {"name": path.stem.lstrip("0"), "tasks": tasks}


def _named_runs(studies: Sequence[Study]) -> list[tuple[str, Run]]:
    """Runs that have hindsight come first, as they have the most to show."""
    named = []
    for study in studies:
        title = f"{study.title}: " if len(studies) > 1 else ""
        for arm in study.arms:
            for run in arm.runs:
                seed = f", seed {run.config.seed}" if arm.finished else ""
                named.append((title + arm.label() + seed, run))
    return sorted(named, key=lambda pair: not pair[1].series("credit/correlation"))


def _contents(studies: Sequence[Study], warn: Warn) -> list[dict[str, Any]]:
    """Takes every run's newest rows, then the next newest, until the page is full."""
    named = _named_runs(studies)
    files = sorted(
        (age, index, path)
        for index, (_, run) in enumerate(named)
        for age, path in enumerate(reversed(run.folder.row_files()))
    )
    runs: list[dict[str, Any]] = [{"name": name, "updates": []} for name, _ in named]
    size = 0
    for taken, (_, index, path) in enumerate(files):
        if size > MOST_BYTES:
            warn(
                f"The viewer is full with the newest {taken} of {len(files)} logged updates. "
                "Report on fewer runs to see more of each."
            )
            break
        _, run = named[index]
        update = _update(run, path)
        if update["tasks"]:
            runs[index]["updates"].insert(0, update)
            size += sum(len(task["turns"]) for task in update["tasks"])
    return [run for run in runs if run["updates"]]


def viewer_page(studies: Sequence[Study], warn: Warn) -> str | None:
    """None if no run has logged rows."""
    if not (runs := _contents(studies, warn)):
        warn("No run has logged rows, so there is no viewer. Train with log.rows_every above 0.")
        return None
    return page_of(runs)
