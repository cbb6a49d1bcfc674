"""Writes a run's folder: its config, metrics, TensorBoard events and rows.

Every host calls these methods together, and the leader alone acts.
"""

import contextlib
import dataclasses
import gzip
import itertools
import json
import logging
import os
import shutil
import time
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from types import TracebackType
from typing import Any

import filelock
import jax
from tensorboard.compat.proto import event_pb2, summary_pb2
from tensorboard.summary.writer.record_writer import RecordWriter

from uniopsd.cluster import hosts
from uniopsd.config import Config, nested, public_values
from uniopsd.errors import UserError
from uniopsd.files import write_whole
from uniopsd.model.hub.description import describing_files
from uniopsd.store.arrays import ArrayStore
from uniopsd.store.evaluations import RunEvaluation
from uniopsd.store.outcomes import Outcomes, outcomes_record
from uniopsd.store.provenance import updated_provenance
from uniopsd.store.resuming import check_resume, only_threshold_is_new
from uniopsd.store.run_folder import FORMAT_VERSION, Metrics, RunFolder
from uniopsd.store.scoreboard import Scoreboard
from uniopsd.store.trackers import Tracker

logger = logging.getLogger(__name__)

Rows = Iterable[Mapping[str, Any]]


def _json_lines(records: Iterable[Mapping[str, Any]]) -> str:
    return "".join(json.dumps(record) + "\n" for record in records)


class Journal:
    """The only writer of its folder, which it locks. Leaving its `with` block closes it."""

    def __init__(self, folder: RunFolder) -> None:
        self.folder = folder
        self._lock = filelock.FileLock(folder.path / ".lock", blocking=False)
        self._new_folders: list[Path] = []
        self._tracker = Tracker(folder)
        self._environment: Mapping[str, Any] = {}  # its description

    def __enter__(self) -> "Journal":
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        self.close(error)

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise UserError(
                f"Cannot write in {self.folder.path}: {error.strerror}. Free some space or choose "
                "another --workdir, and run the command again."
            ) from None

    @hosts.leader_only
    def open(self, config: Config, arrays: ArrayStore, facts: Mapping[str, Any]) -> list[int]:
        """Takes the folder, if the config may go on in it, and gives its checkpoints' steps."""
        self._take_lock()
        steps = arrays.steps()
        if steps == [0] and only_threshold_is_new(self.folder, config):
            self._write_config(config, self.folder.provenance())
            self._write_lines([{"update": 0}])  # Its first evaluation counted other wins.
        check_resume(self.folder, config, steps, facts)
        if self.folder.config_file.exists():
            arrays.remove_unfinished()
        return steps

    def _take_lock(self) -> None:
        with self._writing():
            path = self.folder.path
            upwards = path / "checkpoints", path, *path.parents
            self._new_folders = list(itertools.takewhile(lambda made: not made.exists(), upwards))
            path.mkdir(parents=True, exist_ok=True)
            try:
                self._lock.acquire()
            except filelock.Timeout:
                raise UserError(
                    f"Another trainer is using {self.folder.path}. Stop it, or choose another "
                    "--workdir."
                ) from None

    def close(self, error: BaseException | None = None) -> None:
        """Tells the tracker what ended the run, and removes the folder if nothing was written."""
        self._tracker.close(error)
        if not self._lock.is_locked:
            return
        with contextlib.suppress(OSError):
            os.unlink(self._lock.lock_file)
        self._lock.release()
        for path in self._new_folders:
            with contextlib.suppress(OSError):
                path.rmdir()

    def start_at(self, update: int, config: Config, facts: Mapping[str, Any]) -> Scoreboard:
        """Makes `update` the last one in the log, and gives the evaluations up to it."""
        return Scoreboard.of(self._start_at(update, config, facts), config.eval.measure)

    @hosts.leader_only
    def _start_at(self, update: int, config: Config, facts: Mapping[str, Any]) -> list[Metrics]:
        self._environment = facts["environment"]
        stored = dataclasses.replace(config, num_updates=max(config.num_updates, update))
        earlier = self.folder.record().data.get("provenance", {})
        provenance = updated_provenance(
            earlier,
            config,
            facts,
            has_trained=update > earlier.get("parent", {}).get("step", 0),
            will_train=update < config.num_updates,
        )
        self._write_config(stored, provenance)
        if config.log.wandb:
            self._tracker.open(config)
        return self._rewind(update)

    @hosts.leader_only
    def begin(self, config: Config, facts: Mapping[str, Any], model: Path, template: str) -> None:
        """For a run without checkpoints: records where it comes from, and keeps its tokenizer."""
        files = describing_files(model, template)
        self._write_config(config, updated_provenance({}, config, facts))
        self._copy_model(files)

    @hosts.leader_only
    def clear_warm_start(self, config: Config, facts: Mapping[str, Any]) -> None:
        """One that led to no checkpoint may be another config's."""
        self._write_config(config, updated_provenance({}, config, facts))
        shutil.rmtree(self.folder.warm_start, ignore_errors=True)

    def _write_config(self, config: Config, provenance: Mapping[str, Any]) -> None:
        record = {"format_version": FORMAT_VERSION, **nested(public_values(config))}
        text = json.dumps(record | {"provenance": provenance}, indent=2)
        write_whole(self.folder.config_file, text + "\n")

    def _write_lines(self, lines: Iterable[Metrics]) -> None:
        write_whole(self.folder.metrics_file, _json_lines(lines))

    def _copy_model(self, files: Mapping[str, bytes]) -> None:
        """Keeps the starting model's config and tokenizer, in place of any other model's."""
        with self._writing():
            for path in self.folder.model.glob("*"):
                if path.suffix in (".json", ".txt", ".jinja", ".model") and path.name not in files:
                    path.unlink()
        # config.json comes last, and so vouches for the rest.
        for name in sorted(files, key=lambda name: name == "config.json"):
            write_whole(self.folder.model / name, files[name])

    def _rewind(self, update: int) -> list[Metrics]:
        """Forgets all that came after `update`, so that nothing is logged twice."""
        kept = [line for line in self.folder.metrics() if line["update"] <= update]
        if not kept or kept[-1]["update"] < update:
            kept.append({"update": update})
            if update > (self.folder.parent() or {}).get("step", 0):
                logger.warning(
                    "%s has lost lines up to update %d.", self.folder.metrics_file, update
                )
        self._write_lines(kept)
        with self._writing():
            for kind in ("rows", "groups"):
                for path in self.folder.path.glob(f"{kind}/.*.partial"):
                    path.unlink()
            for written_at, path in self.folder.files_by_update():
                if written_at > update:
                    path.unlink()
            self._restart_events(kept)
        return kept

    def _restart_events(self, lines: Iterable[Metrics]) -> None:
        """Replaces TensorBoard's file. A new name makes a running TensorBoard read it afresh."""
        folder = self.folder.tensorboard
        folder.mkdir(exist_ok=True)
        for path in folder.glob("events.out.tfevents.*.uniopsd"):
            path.unlink()
        self._events = folder / f"events.out.tfevents.{time.time_ns()}.uniopsd"
        self._add_events(lines)

    def _add_events(self, lines: Iterable[Metrics]) -> None:
        with self._events.open("ab") as stream:
            for line in lines:
                values = [
                    {"tag": key, "simple_value": value}
                    for key, value in line.items()
                    if key != "update"
                ]
                summary = summary_pb2.Summary(value=values)
                event = event_pb2.Event(wall_time=time.time(), step=line["update"], summary=summary)
                RecordWriter(stream).write(event.SerializeToString())

    @hosts.leader_only
    def add_group(self, update: int, rows: Rows) -> None:
        packed = gzip.compress(_json_lines(rows).encode(), compresslevel=1, mtime=0)
        write_whole(self.folder.group(update), packed)

    @hosts.leader_only
    def add_update(self, line: Metrics, rows: Rows = ()) -> None:
        logged_rows = list(rows)
        if logged_rows:
            write_whole(self.folder.rows(int(line["update"])), _json_lines(logged_rows))
        with self._writing(), self.folder.metrics_file.open("a") as stream:
            stream.write(_json_lines([line]))
            stream.flush()
            os.fsync(stream.fileno())
            self._add_events([line])
        self._tracker.add_update(line, logged_rows)

    @hosts.leader_only
    def add_evaluation(self, evaluation: RunEvaluation) -> None:
        """Keeps its outcomes and examples, and adds its metrics to the last update's line."""
        update = evaluation.update
        if self.folder.config().eval.metric != evaluation.metric:
            settled = self.folder.config({"eval.metric": evaluation.metric})
            self._write_config(settled, self.folder.provenance())
        for split, outcomes in evaluation.outcomes.items():
            record = outcomes_record(Outcomes(outcomes, self._environment))
            text = _json_lines([{"format_version": FORMAT_VERSION, **record}])
            write_whole(self.folder.outcomes(split, update), text)
        for split, examples in evaluation.examples.items():
            if examples:
                write_whole(self.folder.responses(split, update), _json_lines(examples))
        *earlier, last = self.folder.metrics()
        self._write_lines([*earlier, last | evaluation.metrics])
        with self._writing():
            self._add_events([{"update": update, **evaluation.metrics}])
        self._tracker.add_evaluation(evaluation)

    def profile(self, wanted: bool) -> contextlib.AbstractContextManager[Any]:
        if wanted and hosts.is_leader():
            return jax.profiler.trace(self.folder.tensorboard)
        return contextlib.nullcontext()
