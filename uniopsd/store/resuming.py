"""Decides whether a config may go on with what is in a run's folder."""

import logging
from collections.abc import Mapping
from typing import Any

from uniopsd.config import Config, differences
from uniopsd.errors import UserError
from uniopsd.store.run_folder import RunFolder

logger = logging.getLogger(__name__)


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
    if not folder.config_file.exists():
        return _check_unused(folder, config, steps)
    record = folder.record()  # Refuses a stranger's file, which would be overwritten.
    if 0 not in steps and len(folder.metrics()) <= 1 and (folder.parent() or not steps):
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
