"""Packs logged rows, or a kept evaluation, into the viewer: one HTML file that needs no network.

Each task's group is compressed on its own, and the page unpacks only the group that it shows.
"""

import base64
import gzip
import hashlib
import importlib.resources
import itertools
import json
import string
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from tokenizers import Tokenizer

from uniopsd.errors import UserError
from uniopsd.files import Record, as_record, read_records, read_text
from uniopsd.report.pairing import Warn
from uniopsd.report.runs import Run, Study, grouped
from uniopsd.store.evaluations import SavedEvaluation
from uniopsd.store.rows import CREDIT_FIELDS

MOST_BYTES = 50_000_000

Turn = dict[str, Any]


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


def _task(turns: list[Turn]) -> dict[str, Any]:
    turns.sort(key=lambda turn: (turn["episode"], turn["turn"]))
    packed = gzip.compress(json.dumps(turns, separators=(",", ":")).encode(), 4, mtime=0)
    return {
        "name": turns[0]["task"],
        "episodes": len({turn["episode"] for turn in turns}),
        "won": len({turn["episode"] for turn in turns if turn["won"]}),
        "disagreements": sum(turn["disagrees"] for turn in turns),
        "turns": base64.b64encode(packed).decode(),
    }


def _update(run: Run, path: Path) -> dict[str, Any]:
    tokenizer = _tokenizer(run)
    turns = (_turn(record, tokenizer) for record in read_records(path))
    groups = grouped(turns, lambda turn: turn["task"])
    tasks = [_task(_with_disagreements(group)) for group in groups]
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
    return _page(runs)


def _evaluated_turns(episode: Record) -> Iterator[Turn]:
    """They have no credit, and each response is one piece."""
    turns = [as_record(turn, episode.where) for turn in episode.get("turns", list, "a list")]
    own = {"task": episode.identifier("task"), "episode": episode.get("sample", int, "a number")}
    own |= {"won": episode.get("won", bool, "true or false"), "disagrees": False}
    for index, (turn, response) in enumerate(zip(turns, episode.texts("responses"), strict=False)):
        seen = {name: turn.text(name) for name in ("prompt", "anchor")}
        shown = {"tokens": [response], "gaps": [0], "advantages": [0], "turn": index}
        to_go = sum(later.number("reward") for later in turns[index:])
        yield own | seen | shown | {"valid": turn.data.get("valid", True), "step_return": to_go}


def evaluation_page(saved: SavedEvaluation, name: str, warn: Warn) -> str:
    """The viewer of a kept evaluation."""
    tasks: list[dict[str, Any]] = []
    size = 0
    for _, episodes in itertools.groupby(saved.episodes(), lambda kept: kept.identifier("task")):
        if size > MOST_BYTES:
            warn(f"The viewer is full with the first {len(tasks)} tasks.")
            break
        if turns := [turn for episode in episodes for turn in _evaluated_turns(episode)]:
            tasks.append(_task(turns))
            size += len(tasks[-1]["turns"])
    return _page([{"name": name, "updates": [{"name": "evaluation", "tasks": tasks}]}])


def _page(runs: list[dict[str, Any]]) -> str:
    folder = importlib.resources.files(__package__)
    page, style, script = (
        (folder / f"viewer.{kind}").read_text("utf-8") for kind in ("html", "css", "js")
    )
    return string.Template(page).substitute(
        style=style,
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        # Without a `<`, no name can end the element that holds it.
        runs=json.dumps(runs).replace("<", "\\u003c"),
    )
