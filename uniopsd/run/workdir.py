"""Chooses a run's folder, and decides whether a config may go on with what is in it."""

import hashlib
import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from uniopsd.config import Config, differences, flatten, freeze, load_config
from uniopsd.errors import UserError
from uniopsd.files import user_path
from uniopsd.learn.skills import shipped_banks
from uniopsd.run_folder import RunFolder

logger = logging.getLogger(__name__)

_PATHS = "model.name", "env.data_dir", "teacher.skills"


def with_absolute_paths(config: Config) -> Config:
    """So that a run can be resumed or evaluated from any folder."""
    values = flatten(config)
    paths = [key for key in _PATHS if values[key] and user_path(values[key]).exists()]
    if config.teacher.skills in shipped_banks():
        paths = [key for key in paths if key != "teacher.skills"]
    if config.checkpoint.dir and "://" not in config.checkpoint.dir:
        paths.append("checkpoint.dir")
    return freeze(config, {key: str(user_path(values[key]).resolve()) for key in paths})


def default_workdir(name: str, config: Config) -> Path:
    """The same command always gets the same folder, and another experiment gets another."""
    changed = differences(load_config(name), config)
    changed = {key: values for key, values in changed.items() if key not in ("method", "seed")}
    digest = hashlib.blake2b(repr(changed).encode(), digest_size=3).hexdigest()
    parts = [
        Path(name.partition(":")[0]).stem,
        config.method.replace(":", "."),
        f"seed{config.seed}",
    ]
    return Path("runs", "-".join(parts + [digest] * bool(changed)))


def _check_unused(folder: RunFolder, config: Config, steps: list[int]) -> None:
    if steps:
        raise UserError(
            f"{folder.checkpoint_dir(config)} holds checkpoints, but {folder.path} has no "
            "config.json. Give the --workdir that they belong to, or start afresh elsewhere."
        )
    for name in ("metrics.jsonl", "model", "rows", "outcomes", "warm_start"):
        if (folder.path / name).exists():
            raise UserError(
                f"{folder.path} is not a run, and training would overwrite its {name}. Choose "
                "another --workdir."
            )


def check_same_experiment(folder: RunFolder, stored: Config, config: Config) -> None:
    if changed := differences(stored, config):
        listed = "; ".join(f"{key} was {old!r}, now {new!r}" for key, (old, new) in changed.items())
        raise UserError(
            f"{folder.path} holds another experiment: {listed}. Undo these changes to resume it, "
            "or choose another --workdir."
        )


def check_resume(
    folder: RunFolder, config: Config, steps: list[int], facts: Mapping[str, Any]
) -> None:
    """Refuses whatever would silently restart a run, or change its experiment."""
    if not (folder.path / "config.json").exists():
        return _check_unused(folder, config, steps)
    record = folder.record()  # Refuses a stranger's file, which would be overwritten.
    if not steps and len(folder.metrics()) <= 1:
        return
    check_same_experiment(folder, folder.config(), config)
    if not steps:
        raise UserError(
            f"{folder.path} has trained, but its checkpoints are gone from "
            f"{folder.checkpoint_dir(config)}. Put them back, or choose another --workdir."
        )
    before = {**facts, **record.data.get("provenance", {})}
    for split, tasks in facts["tasks"].items():
        if (old := before["tasks"].get(split, tasks)) != tasks:
            raise UserError(
                f"The tasks of split '{split}' have changed since {folder.path} started: it had "
                f"{old['count']}, and has {tasks['count']}. Put the data back, or choose another "
                "--workdir."
            )
    if (old := before["environment"]) != facts["environment"]:
        logger.warning("The environment was %s, and is now %s.", old, facts["environment"])
