"""The runs that are watched. Of their episodes, only the task that is asked for is read whole."""

import collections
import contextlib
import gzip
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from uniopsd.errors import UserError
from uniopsd.evaluation.viewer import evaluated_tasks
from uniopsd.files import PathLike, Record, as_record, read_records, user_path
from uniopsd.store.reader import read_run
from uniopsd.store.run_folder import RunFolder
from uniopsd.tools.report.viewer import folder_names, logged_task, run_summary

_OF_THE_HEAD = {"task", "episode", "won"}


class _Kept(NamedTuple):
    """A file of episodes."""

    update: int
    evaluation: bool
    name: str
    path: Path


def _kept(folder: RunFolder) -> list[_Kept]:
    rows = folder.rows_or_groups().items()
    kept = [_Kept(update, False, str(update), path) for update, path in rows]
    for update, split, path in folder.response_files():
        kept.append(_Kept(update, True, f"{update}, evaluation on {split}", path))
    return sorted(kept)


def _record(line: bytes, where: str) -> Record:
    try:
        return as_record(json.loads(line), where)
    except ValueError:
        raise UserError(f"{where}: not valid JSON. Remove the line.") from None


def _heads(path: Path) -> Iterator[tuple[Record, bytes]]:
    """Each row's first fields, and its line. The arrays that follow take seconds to parse."""
    try:
        with gzip.open(path) if path.suffix == ".gz" else path.open("rb") as lines:
            for number, line in enumerate(lines, 1):
                if line.isspace():
                    continue
                where = f"{path}, line {number}"
                head = Record({}, where)
                with contextlib.suppress(UserError):
                    head = _record(line[: line.find(b', "gaps": [')] + b"}", where)
                yield head if head.data.keys() >= _OF_THE_HEAD else _record(line, where), line
    except (OSError, EOFError) as error:
        raise UserError(f"Cannot read {path} ({error}). Pick another update.") from None


def _summary(folder: RunFolder, name: str) -> dict[str, Any]:
    try:
        run = read_run(folder.path)
        updates = [
            {"name": x.name, "evaluation": x.evaluation, "written": x.path.stat().st_mtime}
            for x in _kept(folder)
        ]
        label = f"{run.config.method}, seed {run.config.seed}"
        return run_summary(run, name, label) | {"updates": updates}
    except (UserError, OSError) as error:  # One damaged run hides no other.
        nothing: dict[str, Any] = {"curves": {}, "updates": []}
        return {"folder": name, "name": "unreadable", "warnings": [str(error)], **nothing}


class Watched:
    """Looks for runs afresh each time, since a sweep starts more."""

    def __init__(self, paths: Sequence[PathLike]) -> None:
        self._paths = list(map(user_path, paths))
        for path in self._paths:
            if not path.is_dir():
                raise UserError(f"There is no folder {path}. Give a run's, or one that holds runs.")

    def _folders(self) -> dict[str, RunFolder]:
        found = {
            folder.path.resolve(): folder
            for path in self._paths
            for folder in RunFolder.all_below(path)
            if folder.metrics_file.exists()
        }
        folders = list(found.values())
        return dict(zip(folder_names(folders, self._paths), folders, strict=True))

    def _file(self, run: str, update: str) -> tuple[RunFolder, _Kept]:
        """Names are looked up, and never joined to a path."""
        if folder := self._folders().get(run):
            for kept in _kept(folder):
                if kept.name == update:
                    return folder, kept
        raise UserError(f"The run '{run}' has no episodes of update '{update}'. Pick another.")

    def runs(self) -> list[dict[str, Any]]:
        return [_summary(folder, name) for name, folder in self._folders().items()]

    def tasks(self, run: str, update: str) -> list[dict[str, Any]]:
        _, kept = self._file(run, update)
        if kept.evaluation:
            return list(evaluated_tasks(read_records(kept.path)))
        wins: dict[str, dict[str, bool]] = collections.defaultdict(dict)  # by task and episode
        for head, _ in _heads(kept.path):
            won = head.get("won", bool, "true or false")
            wins[head.identifier("task")][head.identifier("episode")] = won
        return [
            {"name": task, "episodes": len(won), "won": sum(won.values())}
            for task, won in wins.items()
        ]

    def task(self, run: str, update: str, task: str) -> dict[str, Any]:
        folder, kept = self._file(run, update)
        records = [
            _record(line, head.where)
            for head, line in _heads(kept.path)
            if head.identifier("task") == task
        ]
        if not records:
            raise UserError(f"Update {update} has no task '{task}'. Pick another.")
        return logged_task(folder, records)
