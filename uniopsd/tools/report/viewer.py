"""Packs the logged rows of runs into the viewer."""

import functools
import itertools
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from tokenizers import Tokenizer

from uniopsd.errors import UserError
from uniopsd.evaluation.pairing import Warn
from uniopsd.evaluation.viewer import MOST_BYTES, Turn, details, packed_task, page_of
from uniopsd.files import Record, read_records, read_text
from uniopsd.store import reader
from uniopsd.store.outcomes import metric_key
from uniopsd.store.rows import CREDIT_FIELDS
from uniopsd.store.run_folder import RunFolder
from uniopsd.tools.report.runs import Run, Study, grouped

_CURVES = "rollout/success", "rollout/return", "loss/entropy", "credit/mean_weight", "time/update"
_INCOMPLETE = "\N{REPLACEMENT CHARACTER}"


def _tokenizer(folder: RunFolder) -> Tokenizer | None:
    """Rows hold prompts as ids. Without the run's tokenizer the viewer shows no prompts."""
    path = folder.tokenizer_file
    return _read_tokenizer(path, path.stat().st_mtime) if path.exists() else None


@functools.lru_cache(2)
def _read_tokenizer(path: Path, written: float) -> Tokenizer:
    text = read_text(path)
    try:
        return Tokenizer.from_str(text)
    except Exception as error:  # The library raises nothing narrower.
        raise UserError(f"{path} is not a tokenizer ({error}). Copy it again.") from None


def _decoded(record: Record, field: str, tokenizer: Tokenizer, part: slice = slice(None)) -> str:
    ids = record.get(field, list, "a list of token ids")
    try:
        return tokenizer.decode(ids[part], skip_special_tokens=False)
    except (TypeError, OverflowError):
        raise record.error(field, "must hold token ids") from None


def _tokens(record: Record, tokenizer: Tokenizer | None) -> list[str]:
    """Each token's text. A character that spans tokens goes to the last of them."""
    tokens = record.texts("response_tokens")
    if tokenizer is None or "response_ids" not in record.data:
        return tokens
    whole: list[str] = []
    for is_broken, members in itertools.groupby(tokens, lambda token: _INCOMPLETE in token):
        pieces = list(members)
        if not is_broken:
            whole += pieces
            continue
        start, last = len(whole), len(whole) + len(pieces)
        for end in range(start + 1, last + 1):
            text = _decoded(record, "response_ids", tokenizer, slice(start, end))
            if text.endswith(_INCOMPLETE) and end < last:
                whole.append("")
            else:
                whole.append(text)
                start = end
    return whole


def _turn(record: Record, tokenizer: Tokenizer | None) -> Turn:
    tokens = _tokens(record, tokenizer)
    turn: Turn = {name: record.number(name) for name in (*CREDIT_FIELDS, "step_return")}
    turn |= {name: record.identifier(name) for name in ("task", "anchor")}
    turn |= {name: record.get(name, int, "a whole number") for name in ("episode", "turn")}
    turn |= {name: record.get(name, bool, "true or false") for name in ("won", "valid")}
    for name in ("gaps", "advantages"):
        if len(values := record.numbers(name)) != len(tokens):
            raise record.error(name, f"must have a number for each of the {len(tokens)} tokens")
        turn[name] = [float(f"{value:.4g}") for value in values]
    return turn | {
        **details(record),
        "tokens": tokens,
        "taught": any(record.data["gaps"]),
        "prefix": record.get("teacher_prefix", str | None, "a string or null"),
        "prompt": _decoded(record, "prompt_ids", tokenizer) if tokenizer else "",
    }


def _with_disagreements(turns: list[Turn]) -> list[Turn]:
    """As the paper counts them: on rows with both signals, and with 0 as a sign of its own."""
    for anchor_group in grouped(turns, lambda turn: turn["anchor"]):
        varied = len({np.float32(turn["step_return"]) for turn in anchor_group}) > 1
        for turn in anchor_group:
            differ = np.sign(turn["outcome_credit"]) != np.sign(turn["hindsight_credit"])
            turn["disagrees"] = bool(varied and turn["taught"] and differ)
    return turns


def logged_task(folder: RunFolder, rows: Iterable[Record]) -> dict[str, Any]:
    """One group's rows, packed."""
    tokenizer = _tokenizer(folder)
    return packed_task(_with_disagreements([_turn(row, tokenizer) for row in rows]))


def _update(run: Run, path: Path) -> dict[str, Any]:
    groups = grouped(read_records(path), lambda row: row.identifier("task"))
    return {"name": path.stem.lstrip("0"), "tasks": [logged_task(run.folder, x) for x in groups]}


def folder_names(folders: Sequence[RunFolder], given: Sequence[Path] = ()) -> list[str]:
    """The runs' paths from the folder that holds them all, and all that were `given`."""
    paths = [os.path.abspath(folder.path) for folder in folders]
    common = os.path.commonpath([*map(os.path.dirname, paths), *map(os.path.abspath, given)])
    return [os.path.relpath(path, common) for path in paths]


def run_summary(run: reader.Run, folder: str, name: str) -> dict[str, Any]:
    """What the viewer shows of a run apart from its episodes."""
    keys = f"eval/{metric_key(run.config.eval.measure)}", *_CURVES
    return {
        "folder": folder,
        "name": name,
        "progress": f"Curves, up to update {run.updates} of {run.config.num_updates}",
        "curves": {key: list(series.items()) for key in keys if (series := run.series(key))},
        "warnings": run.folder.warnings(),
    }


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
    folders = folder_names([run.folder for _, run in named])
    runs: list[dict[str, Any]] = [
        run_summary(run, folder, name) | {"updates": []}
        for (name, run), folder in zip(named, folders, strict=True)
    ]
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
