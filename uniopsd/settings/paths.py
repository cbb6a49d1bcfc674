"""The paths among an environment's options."""

import dataclasses
import glob
import json
import os
from collections.abc import Iterator
from typing import Any

from uniopsd.config import EnvConfig
from uniopsd.config.declaring import Values
from uniopsd.config.environments import PATH_OPTIONS
from uniopsd.tables import absolute_paths


def _places_of_paths(env_id: str, options: dict[str, Any]) -> Iterator[tuple[dict[str, Any], str]]:
    """Each dict in `options` that holds a path, with its name there.

    An environment that is made of others lists them as `{NAME: {"id": ..., "options": ...}}`.
    """
    for name in PATH_OPTIONS.get(env_id.rpartition(":")[2], ()):
        if name in options:
            yield options, name
    for parts in options.values():
        for part in parts.values() if isinstance(parts, dict) else ():
            if not (isinstance(part, dict) and isinstance(part.get("id"), str)):
                continue
            if "data_dir" in part:
                yield part, "data_dir"
            if isinstance(part.get("options"), dict):
                yield from _places_of_paths(part["id"], part["options"])


def with_absolute_options(config: EnvConfig) -> EnvConfig:
    """Makes the paths in `env.options` absolute, so that a run opens from any folder."""
    options = json.loads(config.options)
    for holder, name in _places_of_paths(config.id, options):
        holder[name] = absolute_paths(holder[name])
    if json.dumps(options) == json.dumps(json.loads(config.options)):
        return config
    return dataclasses.replace(config, options=json.dumps(options))


def only_moved(old: Values, new: Values) -> bool:
    """Whether two configs' options differ at most in paths that were moved away, and are gone."""
    old_options = json.loads(old["env.options"])
    new_options = json.loads(new["env.options"])
    old_places = list(_places_of_paths(old["env.id"], old_options))
    new_places = list(_places_of_paths(new["env.id"], new_options))
    for (before, name), (now, _) in zip(old_places, new_places, strict=False):
        paths = before[name] if isinstance(before[name], list) else [before[name]]
        if name in now and all(map(_is_gone, paths)):
            before[name] = now[name]
    return old_options == new_options


def _is_gone(path: Any) -> bool:
    """A relative name may be a data set on the hub, so only an absolute one can be gone."""
    if not (isinstance(path, str) and os.path.isabs(path)):
        return False
    return not (os.path.exists(path) or glob.glob(path, recursive=True))
