"""Writes a run's folder: its config, metrics, TensorBoard events and rows.

Every host calls these methods together, and the leader alone acts.
"""

import contextlib
import dataclasses
import importlib.metadata
import itertools
import json
import logging
import os
import shutil
import subprocess
import time
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import filelock
import jax
from tensorboard.compat.proto import event_pb2, summary_pb2
from tensorboard.summary.writer.record_writer import RecordWriter

import uniopsd
from uniopsd.cluster import hosts
from uniopsd.config import Config, nested
from uniopsd.errors import UserError
from uniopsd.files import write_whole
from uniopsd.model.hub.description import describing_files
from uniopsd.store.arrays import ArrayStore
from uniopsd.store.resuming import check_resume
from uniopsd.store.run_folder import FORMAT_VERSION, Metrics, RunFolder
from uniopsd.store.trackers import Tracker

logger = logging.getLogger(__name__)

_PACKAGES = "jax", "jaxlib", "flax", "optax", "orbax-checkpoint", "transformers", "numpy"


def versions() -> dict[str, str]:
    return {"uniopsd": uniopsd.__version__} | {x: importlib.metadata.version(x) for x in _PACKAGES}


def _git_commit() -> str | None:
    checkout = Path(uniopsd.__file__).parents[1]
    if not (checkout / ".git").exists():
        return None
    command = ["git", "-C", str(checkout), "describe", "--always", "--dirty", "--abbrev=40"]
    with contextlib.suppress(OSError):
        return subprocess.run(command, capture_output=True, text=True).stdout.strip() or None
    return None


def _lines(records: Iterable[Mapping[str, Any]]) -> str:
    return "".join(json.dumps(record) + "\n" for record in records)


class Journal:
    """The only writer of its folder, which it locks."""

    def __init__(self, folder: RunFolder) -> None:
        self.folder, self._metrics = folder, folder.metrics_file
        self._lock = filelock.FileLock(folder.path / ".lock", blocking=False)
        self._made: list[Path] = []
        self._tracker = Tracker()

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
        check_resume(self.folder, config, steps := arrays.steps(), facts)
        if self.folder.config_file.exists():
            arrays.remove_unfinished()
        return steps

    def _take_lock(self) -> None:
        with self._writing():
            path = self.folder.path
            upwards = path / "checkpoints", path, *path.parents
            self._made = list(itertools.takewhile(lambda x: not x.exists(), upwards))
            path.mkdir(parents=True, exist_ok=True)
            try:
                self._lock.acquire()
            except filelock.Timeout:
                raise UserError(
                    f"Another trainer is using {self.folder.path}. Stop it, or choose another "
                    "--workdir."
                ) from None

    def close(self) -> None:
        """Leaves nothing behind if nothing was written."""
        self._tracker.close()
        if not self._lock.is_locked:
            return
        with contextlib.suppress(OSError):
            os.unlink(self._lock.lock_file)
        self._lock.release()
        for path in self._made:
            with contextlib.suppress(OSError):
                path.rmdir()

    @hosts.leader_only
    def start_at(self, update: int, config: Config, facts: Mapping[str, Any]) -> None:
        self._describe(
            dataclasses.replace(config, num_updates=max(config.num_updates, update)), facts
        )
        self._rewind(update)
        if config.log.wandb:
            self._tracker.open(config, self.folder)

    @hosts.leader_only
    def begin(self, config: Config, facts: Mapping[str, Any], model: Path, template: str) -> None:
        """For a run without checkpoints: records where it comes from, and keeps its tokenizer."""
        files = describing_files(model, template)
        self._describe(config, facts, keep_origin=False)
        self._copy_model(files)

    @hosts.leader_only
    def clear_warm_start(self, config: Config, facts: Mapping[str, Any]) -> None:
        """One that led to no checkpoint may be another config's."""
        self._describe(config, facts, keep_origin=False)
        shutil.rmtree(self.folder.warm_start, ignore_errors=True)

    def _describe(self, config: Config, facts: Mapping[str, Any], keep_origin: bool = True) -> None:
        earlier = self.folder.record().data.get("provenance", {}) if keep_origin else {}
        provenance = {
            **{key: earlier[key] for key in ("model", "parent") if key in earlier},
            "versions": versions(),
            "git_commit": _git_commit(),
            **facts,
        }
        record = {"format_version": FORMAT_VERSION, **nested(config)}
        text = json.dumps(record | {"provenance": provenance}, indent=2)
        write_whole(self.folder.config_file, text + "\n")

    def _copy_model(self, files: Mapping[str, bytes]) -> None:
        """Keeps the starting model's config and tokenizer, in place of any other model's."""
        with self._writing():
            for path in self.folder.model.glob("*"):
                if path.suffix in (".json", ".txt", ".jinja", ".model") and path.name not in files:
                    path.unlink()
        # config.json comes last, and so vouches for the rest.
        for name in sorted(files, key=lambda name: name == "config.json"):
            write_whole(self.folder.model / name, files[name])

    def _rewind(self, update: int) -> None:
        """Forgets all that came after `update`, so that nothing is logged twice."""
        kept = [line for line in self.folder.metrics() if line["update"] <= update]
        if not kept or kept[-1]["update"] < update:
            kept.append({"update": update})
            if update > (self.folder.parent() or {}).get("step", 0):
                logger.warning("%s has lost lines up to update %d.", self._metrics, update)
        write_whole(self._metrics, _lines(kept))
        with self._writing():
            for path in self.folder.path.glob("rows/.*.partial"):
                path.unlink()
            for path in self.folder.row_files():
                if path > self.folder.rows(update):
                    path.unlink()
            for path in self.folder.path.glob("outcomes/[0-9]*-*.json"):
                if int(path.name.partition("-")[0]) > update:
                    path.unlink()
            (events := self.folder.tensorboard).mkdir(exist_ok=True)
            for path in events.glob("events.out.tfevents.*.uniopsd"):
                path.unlink()
            self._events = events / f"events.out.tfevents.{time.time_ns()}.uniopsd"
            self._add_events(kept)

    def _add_events(self, lines: Iterable[Metrics]) -> None:
        with self._events.open("ab") as stream:
            for line in lines:
                values = [{"tag": k, "simple_value": x} for k, x in line.items() if k != "update"]
                summary = summary_pb2.Summary(value=values)
                event = event_pb2.Event(wall_time=time.time(), step=line["update"], summary=summary)
                RecordWriter(stream).write(event.SerializeToString())

    @hosts.leader_only
    def add_update(self, line: Metrics, rows: Iterable[Mapping[str, Any]] | None) -> None:
        if logged := list(rows or ()):
            write_whole(self.folder.rows(int(line["update"])), _lines(logged))
        with self._writing(), self._metrics.open("a") as stream:
            stream.write(_lines([line]))
            stream.flush()
            os.fsync(stream.fileno())
            self._add_events([line])
        self._tracker.add(line, logged)

    @hosts.leader_only
    def is_at_start(self) -> bool:
        return len(self.folder.metrics()) == 1

    @hosts.leader_only
    def is_evaluated(self) -> bool:
        return "eval/success" in self.folder.metrics()[-1]

    @hosts.leader_only
    def add_evaluation(self, metrics: Metrics, won: Mapping[str, Mapping[str, bool]]) -> None:
        """Adds to the last update. `won` is by split and task."""
        *earlier, last = self.folder.metrics()
        for split, outcomes in won.items():
            record = {"format_version": FORMAT_VERSION, "won": outcomes}
            write_whole(self.folder.outcomes(split, int(last["update"])), _lines([record]))
        write_whole(self._metrics, _lines([*earlier, last | metrics]))
        with self._writing():
            self._add_events([{"update": last["update"], **metrics}])
        self._tracker.add({"update": last["update"], **metrics})

    def profile(self, wanted: bool) -> contextlib.AbstractContextManager[Any]:
        wanted = wanted and hosts.is_leader()
        return jax.profiler.trace(self.folder.tensorboard) if wanted else contextlib.nullcontext()
