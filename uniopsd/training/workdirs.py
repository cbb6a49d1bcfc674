"""From a command to the folder of its run, and to the config as that run keeps it."""

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from uniopsd.config import Config, MeshConfig, flatten
from uniopsd.files import PathLike, user_path
from uniopsd.learn.skills import shipped_banks
from uniopsd.methods.table import ABLATIONS
from uniopsd.settings import differences, freeze, load_config
from uniopsd.store.checkpoints import open_run, split_step
from uniopsd.store.run_folder import RunFolder

_JOINING = "distributed", "coordinator", "hosts", "host"
_PATHS = (
    *("model.name", "model.chat_template", "env.data_dir", "imitate.file"),
    *("teacher.skills", "teacher.chat_template"),
)


def with_absolute_paths(config: Config) -> Config:
    """The config with absolute paths, so that its run can be resumed or evaluated from anywhere."""
    values = flatten(config)
    paths = {key for key in _PATHS if values[key] and user_path(values[key]).exists()}
    if config.teacher.skills in shipped_banks():
        paths.discard("teacher.skills")
    if config.checkpoint.dir and "://" not in config.checkpoint.dir:
        paths.add("checkpoint.dir")
    absolute = {key: str(user_path(values[key]).resolve()) for key in paths}
    teacher, step = split_step(config.teacher.model)
    if config.teacher.is_second_model and teacher and user_path(teacher).exists():
        suffix = "" if step is None else f":{step}"
        absolute["teacher.model"] = f"{user_path(teacher).resolve()}{suffix}"
    return freeze(config, {key: path for key, path in absolute.items() if path != values[key]})


def _digest(changed: Mapping[str, Any]) -> str:
    return hashlib.blake2b(repr(changed).encode(), digest_size=3).hexdigest()


def default_workdir(name: str, config: Config) -> Path:
    """The same command always gets the same folder, and another experiment gets another."""
    changed = differences(load_config(name), config)
    changed = {key: values for key, values in changed.items() if key not in ("method", "seed")}
    asked = name.rpartition(":")[2]
    method = asked if asked in ABLATIONS else config.method.replace(":", ".")
    parts = [Path(name.partition(":")[0]).stem, method, f"seed{config.seed}"]
    if changed:
        parts.append(_digest(changed))
    return Path("runs", "-".join(parts))


def stored_run(workdir: PathLike, overrides: Mapping[str, Any]) -> tuple[Config, Path]:
    """A run's own settings and folder. The hosts that it last joined may be gone, and are left."""
    folder = RunFolder.find(workdir)
    alone = {f"mesh.{name}": getattr(MeshConfig, name) for name in _JOINING}
    return folder.config(alone | dict(overrides)), folder.path


def branched_run(
    branch: str, config: Config | None, overrides: Mapping[str, Any]
) -> tuple[Config, Path]:
    """A branch's settings, by default its parent's, and a folder for it beside the parent's."""
    workdir, asked_step = split_step(branch)
    inherited, parent = stored_run(workdir, {"checkpoint.dir": ""})
    config = config or freeze(inherited, overrides)
    digest = _digest(differences(inherited, with_absolute_paths(config)))
    step = open_run(workdir, asked_step).step
    parent = parent.absolute()
    return config, parent.with_name(f"{parent.name}-from{step}-{digest}")
