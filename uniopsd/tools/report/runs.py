"""Finds runs, and sorts them into arms: the runs that differ in their seed alone."""

import collections
import dataclasses
import functools
import json
import os
from collections.abc import Callable, Hashable, Iterable, Sequence
from pathlib import Path, PurePath
from typing import Any, TypeVar

from uniopsd.config import flatten, public_values
from uniopsd.config.keys import TRAINER_KEYS
from uniopsd.env.keys import environment_keys
from uniopsd.errors import UserError
from uniopsd.evaluation.pairing import Warn, same_tasks
from uniopsd.files import PathLike, Record, concealed, user_path
from uniopsd.settings import defining_keys, differences, keys_with
from uniopsd.store import reader
from uniopsd.store.outcomes import Outcomes, metric_key
from uniopsd.store.run_folder import Metrics, RunFolder

T = TypeVar("T")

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
class Run(reader.Run):
    """A run, with what it takes to set it beside others."""

    @property
    def finished(self) -> bool:
        evaluated = "eval/success" in self.metrics[-1] or not self.config.eval.every
        return evaluated and self.updates >= self.config.num_updates

    @functools.cached_property
    def settings(self) -> dict[str, Any]:
        """All that shapes the result, but for the method and the seed."""
        values = public_values(self.config)
        keys = [*defining_keys(self.config), *_ALSO_COMPARED]
        settings = {key: values[key] for key in keys if key not in _NOT_COMPARED}
        for key in keys_with("address", self.config):
            settings[key] = "set" if values.get(key) else ""
        return settings | {"from": self._ancestry()}

    def _ancestry(self) -> str:
        """Where a branch began, in words that are the same for each seed; "" for a fresh run."""
        if not (place := self.provenance.get("parent")):
            return ""
        folder = RunFolder(Path(place["workdir"]))
        # Once it has moved, nothing shows that it is like another seed's.
        if not folder.config_file.exists() or folder.path == self.folder.path.resolve():
            return f"{place['workdir']}:{place['step']}"
        parent = _read(folder)
        changed = differences(parent.config, self.config)
        details = [f"{key}={old}" for key, (old, _) in changed.items() if key not in _NOT_COMPARED]
        if parent.settings["from"]:
            details.append(f"from={parent.settings['from']}")
        return labelled(f"{parent.config.method}:{place['step']}", details)

    def evaluations(self, prefix: str = "eval") -> list["Evaluation"]:
        return [
            Evaluation(self, int(line["update"]), prefix, _under(prefix, line))
            for line in self.metrics
            if f"{prefix}/success" in line
        ]

    @functools.cached_property
    def _last_outcomes(self) -> Outcomes | None:
        evaluations = self.evaluations()
        return evaluations[-1].outcomes if evaluations else None

    def has_tasks_of(self, other: "Run") -> bool:
        """Whether both were last evaluated on the same tasks, as far as their files tell."""
        if self._last_outcomes and other._last_outcomes:
            return same_tasks(self._last_outcomes, other._last_outcomes)
        checksums = {run.provenance.get("environment", {}).get("checksum") for run in (self, other)}
        return len(checksums - {None}) <= 1


def _under(prefix: str, line: Metrics) -> Metrics:
    start = f"{prefix}/"
    return {key.removeprefix(start): value for key, value in line.items() if key.startswith(start)}


@dataclasses.dataclass(frozen=True)
class Evaluation:
    run: Run
    update: int
    prefix: str  # `eval`, or `eval_skills`
    metrics: Metrics  # named without the prefix

    def value(self, metric: str) -> float | None:
        return self.metrics.get(metric_key(metric))

    @functools.cached_property
    def outcomes(self) -> Outcomes | None:
        if self.prefix != "eval":
            return None
        return self.run.folder.read_outcomes(self.run.config.eval.split, self.update)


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
        details = list(self.variant)
        if not self.finished:
            run = self.runs[0]
            details += [f"seed {run.config.seed}", f"unfinished at update {run.updates}"]
        return labelled(self.method + mark, details)


def labelled(name: str, details: Sequence[str]) -> str:
    return f"{name} ({', '.join(details)})" if details else name


@dataclasses.dataclass(frozen=True)
class Study:
    """The arms that share an environment and a starting model."""

    title: str
    arms: list[Arm]
    metric: str = "success"  # that by which they are compared

    @property
    def runs(self) -> list[Run]:
        return [run for arm in self.arms for run in arm.runs]

    def baseline_of(self, arm: Arm, name: str | None) -> Arm | None:
        """The arm to set `arm` against: `name` with the same settings, or the only one so named."""
        if not arm.finished:
            return None
        finished = [other for other in self.arms if other.finished]
        of_method = [other for other in finished if other.method == name]
        alike = [other for other in of_method if other.variant == arm.variant and other is not arm]
        of_label = [other for other in finished if other.label() == name]
        for candidates in (alike, of_label, of_method):
            if len(candidates) == 1:
                return None if candidates[0] is arm else candidates[0]
        return None


def _folders(path: PathLike, warn: Warn) -> list[RunFolder]:
    found = []
    for folder in RunFolder.all_below(user_path(path)):
        if os.path.lexists(folder.metrics_file):
            found.append(folder)
        else:
            log = folder.log.name
            warn(f"{folder.path} has not begun to train, and is left out. See its {log}.")
    return found or [RunFolder.find(path)]


def _check_line(line: Record) -> None:
    for key in line.data:
        line.number(key)
    for prefix in ("eval", "eval_skills"):
        if f"{prefix}/success" in line.data:
            if not 0 <= line.number(f"{prefix}/success") <= 1:
                raise line.error(f"{prefix}/success", "must lie between 0 and 1")
            if line.number(f"{prefix}/episodes") < 1:
                raise line.error(f"{prefix}/episodes", "must be at least 1")


def _read(folder: RunFolder) -> Run:
    provenance = folder.provenance()
    metrics = folder.metrics()
    for number, line in enumerate(metrics, 1):
        _check_line(Record(line, f"{folder.metrics_file}, line {number}"))
    return Run(folder, folder.config(), provenance, metrics or [{"update": 0}])


def find_runs(paths: Sequence[PathLike], warn: Warn) -> list[Run]:
    """The runs at or anywhere below `paths`, each once."""
    folders = (folder for path in paths for folder in _folders(path, warn))
    return [_read(same[0]) for same in grouped(folders, lambda folder: folder.path.resolve())]


def _varying(records: Sequence[dict[str, Any]]) -> dict[str, list[Any]]:
    """The keys on which the records that have them differ, with the values that each takes."""
    varying = {}
    for key in dict.fromkeys(key for record in records for key in record):
        values = [record[key] for record in records if key in record]
        distinct = [same[0] for same in grouped(values, json.dumps)]
        if len(distinct) > 1:
            varying[key] = distinct
    return varying


def _listed(varying: dict[str, list[Any]]) -> str:
    parts = []
    for key, values in varying.items():
        shown = ", ".join(map(str, values[:_MOST_LISTED]))
        if len(values) > _MOST_LISTED:
            shown += f" and {len(values) - _MOST_LISTED} more"
        parts.append(f"{key} ({shown})")
    return "; ".join(parts)


def _origin(run: Run) -> dict[str, Any]:
    recorded = {key: value for key, value in run.provenance.items() if key != "parent"}
    return flatten(concealed(recorded))


def _check_origins(title: str, runs: Sequence[Run], metric: str, warn: Warn) -> None:
    """Warns of differences that no config key shows."""
    if software := _varying([_origin(run) for run in runs]):
        warn(f"Runs of {title} were made with different software or data: {_listed(software)}.")
    for run in runs:
        code = run.provenance.get("code", {})
        if edited := [module for module, checksums in code.items() if len(checksums) > 1]:
            warn(f"The code of {', '.join(edited)} was edited while {run.folder.path} trained.")

    def start_of(run: Run) -> Hashable:
        own_warm_start = run.config.seed if run.config.imitate.first else None
        return *run.settings.values(), own_warm_start

    for alike in grouped(runs, start_of):
        if len({run.series(f"eval/{metric_key(metric)}").get(0) for run in alike} - {None}) > 1:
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


def _task_sets(runs: Sequence[Run]) -> dict[Path, int]:
    """Numbers the distinct sets of evaluation tasks from 1, and gives each run's by its folder."""
    examples: list[Run] = []
    numbers = {}
    for run in runs:
        if not any(run.has_tasks_of(example) for example in examples):
            examples.append(run)
        matches = [run.has_tasks_of(example) for example in examples]
        numbers[run.folder.path] = matches.index(True) + 1
    return numbers


def _variants(title: str, runs: Sequence[Run], warn: Warn) -> dict[Path, tuple[str, ...]]:
    """What sets each run apart from the study's others, as `key=value`, by its folder."""
    varying = _varying([run.settings for run in runs])
    if varying:
        warn(
            f"Runs of {title} differ in more than method and seed: {_listed(varying)}. "
            "Only runs that agree in these are averaged."
        )
    keys = TRAINER_KEYS | environment_keys(runs[0].config.env.id)
    defaults = {key: field.default for key, field in keys.items()} | {"from": ""}
    variants = {}
    for run in runs:
        values = {key: run.settings[key] for key in varying if key in run.settings}
        changed = [f"{key}={value}" for key, value in values.items() if value != defaults.get(key)]
        variants[run.folder.path] = tuple(changed)

    task_sets = _task_sets(runs)
    if len(set(task_sets.values())) > 1:
        warn(
            f"Runs of {title} were evaluated on different tasks. They are not averaged, and a "
            "difference between them is taken on the tasks that they share."
        )
    for alike in grouped(task_sets, variants.get):
        if len({task_sets[path] for path in alike}) > 1:  # No setting tells these apart.
            for path in alike:
                variants[path] += (f"eval.tasks=set {task_sets[path]}",)
    return variants


def _metric_of(title: str, runs: Sequence[Run], asked: str | None, warn: Warn) -> str:
    counts = collections.Counter(run.config.eval.measure for run in runs)
    metric = asked or counts.most_common(1)[0][0]
    if len(counts) > 1 and not asked:
        warn(
            f"Runs of {title} differ in eval.metric ({', '.join(counts)}), and are compared by "
            f"{metric}. --config.eval.metric chooses another."
        )
    for run in runs:
        evaluations = run.evaluations()
        if evaluations and evaluations[-1].value(metric) is None:
            warn(f"The last evaluation of {run.folder.path} has no value of {metric}.")
    return metric


def _study(title: str, runs: Sequence[Run], metric: str | None, warn: Warn) -> Study:
    variants = _variants(title, runs, warn)
    metric = _metric_of(title, runs, metric, warn)
    _check_origins(title, runs, metric, warn)

    def arm_of(run: Run) -> tuple[str, tuple[str, ...]]:
        return run.config.method, variants[run.folder.path]

    runs = sorted(runs, key=lambda run: (arm_of(run), run.config.seed))
    finished = grouped((run for run in runs if run.finished), arm_of)
    groups = [_distinct_seeds(group, warn) for group in finished]
    for run in runs:
        if not run.finished:
            groups.append([run])
            warn(
                f"{run.folder.path} is unfinished, at update {run.updates} of "
                f"{run.config.num_updates}. It stands alone and enters no mean or difference."
            )
    return Study(title, [Arm(*arm_of(group[0]), group) for group in groups], metric)


def studies_of(
    runs: Sequence[Run], baseline: str | None, warn: Warn, metric: str | None = None
) -> list[Study]:
    """A study for each environment and model, compared by `metric` or else by its runs' own."""
    groups = grouped(runs, lambda run: (run.config.env.id, run.config.model.name))
    names = [(group[0].config.env.id, group[0].config.model.name) for group in groups]
    titles = [f"{env.rpartition(':')[2]}, {PurePath(model).name}" for env, model in names]
    if len(set(titles)) < len(titles):
        titles = [", ".join(pair) for pair in names]
    if len(groups) > 1:
        warn(f"Runs differ in env.id or model.name, and are kept apart: {'; '.join(titles)}.")
    studies = [
        _study(title, group, metric, warn) for title, group in zip(titles, groups, strict=True)
    ]
    arms = [arm for study in studies for arm in study.arms]
    known = {arm.method for arm in arms} | {arm.label() for arm in arms}
    if baseline is not None and baseline not in known:
        choices = "; ".join(sorted(known))
        raise UserError(f"No run has the method '{baseline}'. Give --baseline one of: {choices}.")
    return studies
