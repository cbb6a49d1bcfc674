"""The names of a run's files, and how each is read. `journal` writes them."""

import dataclasses
import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

from etils import epath

from uniopsd.config import Config
from uniopsd.errors import UserError
from uniopsd.files import (
    PathLike,
    Record,
    as_record,
    check_format,
    locate,
    read_json,
    read_text,
    user_path,
    write_whole,
)
from uniopsd.store.migrations import defaults_of_run, stored_config
from uniopsd.store.outcomes import Outcomes, parse_outcomes
from uniopsd.store.scoreboard import Scoreboard

FORMAT_VERSION = 1

Metrics = dict[str, float]

_ROWS, _GROUPS = "rows/*.jsonl", "groups/*.jsonl.gz"
_OUTCOMES, _RESPONSES = "outcomes/*-*.json", "responses/*-*.jsonl"


def read_versioned(path: Path) -> Record:
    record = as_record(read_json(path), str(path))
    check_format(record.data.get("format_version"), FORMAT_VERSION, path)
    return record


def _named(name: str) -> Any:
    return property(lambda folder: folder.path / name)


@dataclasses.dataclass(frozen=True)
class RunFolder:
    path: Path

    @classmethod
    def find(cls, workdir: PathLike) -> "RunFolder":
        """The run at `workdir`, or one folder above or below it."""
        if (path := locate(workdir, "metrics.jsonl")) is None:
            raise UserError(f"There is no run in {workdir}. Give the folder that `train` wrote.")
        return cls(path)

    @classmethod
    def meant_by(cls, name: str) -> tuple["RunFolder", str | None] | None:
        """The run that a model's name is, or whose `checkpoints/[N]` it is; and N."""
        path = user_path(name)
        step = None
        if path.parent.name == "checkpoints" and path.name.isdecimal():
            step = path.name
            path = path.parent
        folder = cls(path.parent if path.name == "checkpoints" else path)
        is_run = name and os.path.exists(folder.metrics_file) and folder.has_model
        return (folder, step) if is_run else None

    @classmethod
    def all_below(cls, path: Path) -> Iterator["RunFolder"]:
        """The runs at or anywhere below `path`, also those of a sweep that have only a log."""
        visited = set()
        for parent, children, files in os.walk(path, followlinks=True):
            children[:] = sorted(
                name for name in children if not name.startswith((".", "__MACOSX"))
            )
            folder = cls(Path(parent))
            real_path = os.path.realpath(parent)
            if real_path in visited:
                children.clear()
            elif folder.metrics_file.name in files:
                children.clear()
                yield folder
            elif folder.log.name in files:
                yield folder
            visited.add(real_path)

    config_file = _named("config.json")
    metrics_file = _named("metrics.jsonl")
    tensorboard = _named("tensorboard")
    log = _named("train.log")  # a sweep's record of standard error
    curve = _named("curve.png")
    audit_file = _named("audit.json")
    tracker_file = _named("wandb.json")
    warnings_file = _named("warnings.json")
    tokenizer_file = _named("model/tokenizer.json")

    @property
    def has_model(self) -> bool:
        return (self.model / "config.json").exists()

    @property
    def model(self) -> Path:
        """The starting model's config and tokenizer."""
        return self.path / "model"

    @property
    def warm_start(self) -> Path:
        """The model that `imitate.first` made, from which the run starts."""
        return self.path / "warm_start"

    def outcomes(self, split: str, update: int) -> Path:
        return self.path / "outcomes" / f"{update:06}-{quote(split, safe='')}.json"

    def read_outcomes(self, split: str, update: int) -> Outcomes | None:
        """How each task of an evaluation ended, if that was kept."""
        path = self.outcomes(split, update)
        if not path.exists():
            return None
        provenance = self.provenance()
        description = provenance.get("first_environment", provenance.get("environment", {}))
        return parse_outcomes(read_versioned(path), description)

    def responses(self, split: str, update: int) -> Path:
        """A few whole episodes of an evaluation."""
        return self.path / "responses" / f"{update:06}-{quote(split, safe='')}.jsonl"

    def files_by_update(self, *patterns: str) -> list[tuple[int, Path]]:
        """The files of these patterns, or of all, each with the update that wrote it."""
        found = []
        for pattern in patterns or (_ROWS, _GROUPS, _OUTCOMES, _RESPONSES):
            for path in self.path.glob(pattern):
                number = path.name.partition(".")[0].partition("-")[0]
                if number.isdecimal():
                    found.append((int(number), path))
        return found

    def rows(self, update: int) -> Path:
        return self.path / "rows" / f"{update:06}.jsonl"

    def row_files(self) -> list[Path]:
        return sorted((self.path / "rows").glob("[0-9]*.jsonl"))

    def group(self, update: int) -> Path:
        """The rows of one group, which an update keeps if it does not log all."""
        return self.path / "groups" / f"{update:06}.jsonl.gz"

    def rows_or_groups(self) -> dict[int, Path]:
        """By update, the file that has most of its rows."""
        return dict(self.files_by_update(_GROUPS, _ROWS))

    def response_files(self) -> list[tuple[int, str, Path]]:
        """Each with its update and its split."""
        files = self.files_by_update(_RESPONSES)
        return [(update, unquote(path.stem.partition("-")[2]), path) for update, path in files]

    def warnings(self) -> list[str]:
        path = self.warnings_file
        return read_versioned(path).texts("warnings") if path.exists() else []

    def record(self) -> Record:
        """`config.json`: the config's keys, `format_version` and `provenance`."""
        return read_versioned(self.config_file)

    def provenance(self) -> dict[str, Any]:
        return self.record().get("provenance", dict, "an object")

    def parent(self) -> dict[str, Any] | None:
        """The `workdir` and `step` that the run branched from."""
        record = self.record().data if self.config_file.exists() else {}
        return record.get("provenance", {}).get("parent")

    def tracker_id(self) -> str:
        return read_versioned(self.tracker_file).text("id")

    def audit(self) -> Record | None:
        return read_versioned(self.audit_file) if self.audit_file.exists() else None

    def write_audit(self, result: Mapping[str, Any]) -> None:
        write_whole(self.audit_file, json.dumps(result, indent=2) + "\n")

    def config(self, overrides: Mapping[str, Any] | None = None) -> Config:
        """The values that the run ran with, and `overrides` on top."""
        values = dict(self.record().data)
        del values["format_version"]
        description = values.pop("provenance", {}).get("environment", {})
        return stored_config(values, description, overrides)

    def own_defaults(self, config: Config) -> dict[str, Any]:
        """The flags with which the command that began this run still describes it."""
        has_trained = self.config_file.exists() and len(self.metrics()) > 1
        return defaults_of_run(self.config(), config) if has_trained else {}

    def scoreboard(self, metric: str) -> Scoreboard:
        return Scoreboard.of(self.metrics(), metric)

    def checkpoint_dir(self, config: Config) -> str:
        return config.checkpoint.dir or str(self.path.absolute() / "checkpoints")

    def is_finished(self, config: Config) -> bool:
        """Whether the last update is trained, evaluated and saved."""
        try:
            last = self.metrics()[-1]
        except (IndexError, UserError):  # The run itself reports a damaged file.
            return False
        checkpoint = epath.Path(self.checkpoint_dir(config), str(last["update"]))
        return (
            last["update"] >= config.num_updates
            and ("eval/success" in last or not config.eval.every)
            and (checkpoint / "commit_success.txt").exists()  # Orbax writes it last.
        )

    def metrics(self) -> list[Metrics]:
        """The lines of `metrics.jsonl`, less a last one that a crash cut off."""
        path = self.metrics_file
        lines = read_text(path).split("\n") if path.exists() else []
        metrics = []
        for number, line in enumerate(lines, 1):
            if not line.strip():
                continue
            try:
                record = as_record(json.loads(line), f"{path}, line {number}")
            except (ValueError, RecursionError):
                if number == len(lines):
                    break
                raise UserError(
                    f"{path}, line {number}: not valid JSON. Remove the line."
                ) from None
            record.get("update", int, "a whole number")
            if "eval/success" in record.data:
                record.number("eval/success")
            metrics.append(record.data)
        return metrics
