"""From a command to the folder of its run, and to the config as that run keeps it."""

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from uniopsd.config import ABLATIONS, Config, MeshConfig, differences, flatten, freeze, load_config
from uniopsd.files import PathLike, user_path
from uniopsd.learn.skills import shipped_banks
from uniopsd.store.checkpoints import open_run, split_step
from uniopsd.store.run_folder import RunFolder

_JOINING = "distributed", "coordinator", "hosts", "host"
_PATHS = "model.name", "model.chat_template", "env.data_dir", "teacher.skills"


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
        suffix
        if (suffix := name.rpartition(":")[2]) in ABLATIONS
        else config.method.replace(":", "."),
        f"seed{config.seed}",
    ]
    return Path("runs", "-".join(parts + [digest] * bool(changed)))


def stored_run(workdir: PathLike, overrides: Mapping[str, Any]) -> tuple[Config, Path]:
    """A run's own settings and folder. The hosts that it last joined may be gone, and are left."""
    folder = RunFolder.find(workdir)
    alone = {f"mesh.{name}": getattr(MeshConfig, name) for name in _JOINING}
    return folder.config(alone | dict(overrides)), folder.path


def branched_run(
    branch: str, config: Config | None, overrides: Mapping[str, Any]
) -> tuple[Config, Path]:
    """A branch's settings, by default its parent's, and a folder for it beside the parent's."""
    workdir, step = split_step(branch)
    inherited, parent = stored_run(workdir, {"checkpoint.dir": ""})
    config = config or freeze(inherited, overrides)
    changed = differences(inherited, with_absolute_paths(config))
    digest = hashlib.blake2b(repr(changed).encode(), digest_size=3).hexdigest()
    step = open_run(workdir, step).step
    return config, parent.absolute().with_name(f"{parent.absolute().name}-from{step}-{digest}")
