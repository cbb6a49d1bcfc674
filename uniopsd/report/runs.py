"""Finds runs, and sorts them into arms: the runs that differ in their seed alone."""

import collections
import dataclasses
import functools
import json
import os
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from pathlib import Path, PurePath
from typing import Any, TypeVar

from uniopsd.config import Config, defining_keys, flatten, keys_with, known_keys
from uniopsd.errors import UserError
from uniopsd.files import PathLike, Record, user_path
from uniopsd.store.run_folder import Metrics, RunFolder

T = TypeVar("T")
Warn = Callable[[str], None]

# A run may change these when it resumes, but its final and best scores depend on them.
_ALSO_COMPARED = "num_updates", "eval.every"
_NOT_COMPARED = "method", "seed", "checkpoint.dir"
_MOST_LISTED = 4


def grouped(items: Iterable[T], key: Callable[[T], Hashable]) -> list[list[T]]:
    groups = collections.defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return list(groups.values())


@dataclasses.dataclass(frozen=True)
class Run:
    folder: RunFolder
    config: Config
    provenance: dict[str, Any]
    metrics: list[Metrics]

    @property
    def updates(self) -> int:
        return int(self.metrics[-1]["update"])

    @property
    def finished(self) -> bool:
        evaluated = "eval/success" in self.metrics[-1] or not self.config.eval.every
        return evaluated and self.updates >= self.config.num_updates

    @functools.cached_property
    def settings(self) -> dict[str, Any]:
        """All that shapes the result, but for the method and the seed."""
        values = flatten(self.config)
        keys = (x for x in (*defining_keys(self.config), *_ALSO_COMPARED) if x not in _NOT_COMPARED)
        addresses = {x: "set" if values.get(x) else "" for x in keys_with("address", self.config)}
        return {key: values[key] for key in keys} | addresses

    def series(self, key: str) -> dict[int, float]:
        """A metric by update, wherever it is defined."""
        return {int(line["update"]): line[key] for line in self.metrics if key in line}

    def evaluations(self, prefix: str = "eval") -> list[Metrics]:
        """Each evaluation's `update` and its metrics, named without the prefix."""
        return [
            {"update": line["update"]}
            | {
                k.removeprefix(f"{prefix}/"): x
                for k, x in line.items()
                if k.startswith(f"{prefix}/")
            }
            for line in self.metrics
            if f"{prefix}/success" in line
        ]


@dataclasses.dataclass(frozen=True)
class Arm:
    """Finished runs with distinct seeds, or one unfinished run."""

    method: str
    variant: tuple[str, ...]  # `key=value` for what sets it apart in its study
    runs: list[Run]

    @property
    def finished(self) -> bool:
        return self.runs[0].finished

    def label(self, mark: str = "") -> str:
        run, details = self.runs[0], list(self.variant)
        if not self.finished:
            details += [f"seed {run.config.seed}", f"unfinished at update {run.updates}"]
        return labelled(self.method + mark, details)


def labelled(name: str, details: Sequence[str]) -> str:
    return f"{name} ({', '.join(details)})" if details else name


@dataclasses.dataclass(frozen=True)
class Study:
    """The arms that share an environment and a starting model."""

    title: str
    arms: list[Arm]

    def baseline_of(self, arm: Arm, name: str | None) -> Arm | None:
        """The arm to set `arm` against: `name` with the same settings, or the only one so named."""
        finished = [x for x in self.arms if x.finished]
        of_method = [x for x in finished if x.method == name]
        for found in (
            [x for x in of_method if x.variant == arm.variant and x is not arm],
            [x for x in finished if x.label() == name],
            of_method,
        ):
            if len(found) == 1:
                return found[0] if arm.finished and found[0] is not arm else None
        return None


def _folders(path: PathLike, warn: Warn) -> Iterator[RunFolder]:
    found, visited = False, set()
    for parent, children, files in os.walk(user_path(path), followlinks=True):
        children[:] = sorted(x for x in children if not x.startswith((".", "__MACOSX")))
        if (real := os.path.realpath(parent)) in visited:
            children.clear()
        elif (folder := RunFolder(Path(parent))).metrics_file.name in files:
            found = True
            children.clear()
            yield folder
        elif folder.log.name in files:
            warn(f"{parent} has not begun to train, and is left out. See its {folder.log.name}.")
        visited.add(real)
    if not found:
        yield RunFolder.find(path)


def _read(folder: RunFolder) -> Run:
    provenance = folder.provenance()
    metrics = folder.metrics()
    for number, line in enumerate(metrics, 1):
        record = Record(line, f"{folder.metrics_file}, line {number}")
        for key in line:
            record.number(key)
        for prefix in ("eval", "eval_skills"):
            if f"{prefix}/success" in line:
                if not 0 <= line[f"{prefix}/success"] <= 1:
                    raise record.error(f"{prefix}/success", "must lie between 0 and 1")
                if record.number(f"{prefix}/episodes") < 1:
                    raise record.error(f"{prefix}/episodes", "must be at least 1")
    return Run(folder, folder.config(), provenance, metrics or [{"update": 0}])


def find_runs(paths: Sequence[PathLike], warn: Warn) -> list[Run]:
    """The runs at or anywhere below `paths`, each once."""
    folders = (folder for path in paths for folder in _folders(path, warn))
    return [_read(same[0]) for same in grouped(folders, lambda folder: folder.path.resolve())]


def _varying(records: Sequence[dict[str, Any]]) -> dict[str, list[Any]]:
    """The keys on which the records differ, with the values that each takes."""
    keys = dict.fromkeys(key for record in records for key in record)
    values = {key: grouped((x.get(key) for x in records), json.dumps) for key in keys}
    return {key: [same[0] for same in groups] for key, groups in values.items() if len(groups) > 1}


def _listed(varying: dict[str, list[Any]]) -> str:
    def some(values: list[Any]) -> str:
        more = len(values) - _MOST_LISTED
        return ", ".join(map(str, values[:_MOST_LISTED])) + f" and {more} more" * (more > 0)

    return "; ".join(f"{key} ({some(values)})" for key, values in varying.items())


def _check_origins(title: str, runs: Sequence[Run], warn: Warn) -> None:
    """Warns of differences that no config key shows."""
    if software := _varying([flatten(run.provenance) for run in runs]):
        warn(f"Runs of {title} were made with different software or data: {_listed(software)}.")
    for alike in grouped(runs, lambda run: tuple(run.settings.values())):
        if len({run.series("eval/success").get(0) for run in alike} - {None}) > 1:
            warn(
                f"Runs of {title} with equal settings scored differently before training. Their "
                "starting weights, data or hardware differ."
            )


def _distinct_seeds(runs: Sequence[Run], warn: Warn) -> list[Run]:
    kept = []
    for first, *repeats in grouped(runs, lambda run: run.config.seed):
        kept.append(first)
        for run in repeats:
            warn(f"{run.folder.path} repeats {first.folder.path}, seed and all, and is left out.")
    return kept


def _study(title: str, runs: Sequence[Run], warn: Warn) -> Study:
    if varying := _varying([run.settings for run in runs]):
        warn(
            f"Runs of {title} differ in more than method and seed: {_listed(varying)}. "
            "Only runs that agree in these are averaged."
        )
    _check_origins(title, runs, warn)

    def variant(run: Run) -> tuple[str, ...]:
        defaults = {key: field.default for key, field in known_keys(run.config.env.id).items()}
        values = {key: run.settings[key] for key in varying if key in run.settings}
        return tuple(f"{key}={x}" for key, x in values.items() if x != defaults.get(key))

    runs = sorted(runs, key=lambda run: (run.config.method, variant(run), run.config.seed))
    finished = grouped((x for x in runs if x.finished), lambda x: (x.config.method, variant(x)))
    groups = [_distinct_seeds(group, warn) for group in finished]
    for run in runs:
        if not run.finished:
            groups.append([run])
            warn(
                f"{run.folder.path} is unfinished, at update {run.updates} of "
                f"{run.config.num_updates}. It stands alone and enters no mean or difference."
            )
    return Study(title, [Arm(x[0].config.method, variant(x[0]), x) for x in groups])


def studies_of(runs: Sequence[Run], baseline: str | None, warn: Warn) -> list[Study]:
    groups = grouped(runs, lambda run: (run.config.env.id, run.config.model.name))
    names = [(group[0].config.env.id, group[0].config.model.name) for group in groups]
    titles = [f"{env.rpartition(':')[2]}, {PurePath(model).name}" for env, model in names]
    if len(set(titles)) < len(titles):
        titles = [", ".join(pair) for pair in names]
    if len(groups) > 1:
        warn(f"Runs differ in env.id or model.name, and are kept apart: {'; '.join(titles)}.")
    studies = [_study(title, group, warn) for title, group in zip(titles, groups, strict=True)]
    known = {name for x in studies for arm in x.arms for name in (arm.method, arm.label())}
    if baseline is not None and baseline not in known:
        choices = "; ".join(sorted(known))
        raise UserError(f"No run has the method '{baseline}'. Give --baseline one of: {choices}.")
    return studies
