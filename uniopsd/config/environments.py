"""The `env` section: the trainer's own keys, and those that environments declare."""

import contextlib
import dataclasses
import glob
import importlib
import json
import math
import os
from collections.abc import Callable, Iterator
from typing import Any, dataclass_transform

from uniopsd.config.declaring import Keys, checked, keys_of, section, setting
from uniopsd.errors import UserError
from uniopsd.files import absolute_paths
from uniopsd.usercode.isolation import import_isolated

_DECLARED: dict[str, Keys] = {}  # by an environment's name in Gymnasium's registry
_PATH_OPTIONS: dict[str, tuple[str, ...]] = {}  # likewise


@dataclasses.dataclass(frozen=True, init=False)
class EnvConfig:
    """An environment's own keys are arguments and attributes like the rest."""

    id: str = setting("uniopsd_envs:ALFWorld-v0", "Gymnasium id, as `module:Name-v0`")
    data_dir: str = setting("", "The benchmark's files; empty for its default folder")
    train_split: str = setting("train", "Split to train on")
    max_turns: int = setting(50, "Turns after which an episode ends", least=1)
    history_length: int = setting(2, "Past turns that a prompt shows")
    anchor_similarity: float = setting(1.0, "Ratio at which anchors match; 1 is equality", most=1)
    options: str = setting("{}", "Further constructor arguments, as a JSON object", json=dict)
    held_out: int = setting(0, "Training tasks set aside as the split `held_out`")
    win_threshold: float = setting(
        0.0, "Where `info` has no `won`, a return above this wins", least=-math.inf
    )
    keep_history: bool = setting(False, "Show the whole episode so far, as a conversation")
    state_keys: bool = setting(False, "Ask the environment's `state_key()` at every step")
    own: tuple[tuple[str, Any], ...] = ()  # environments' keys, where they are not at their default

    def __init__(self, *values: Any, own: Any = (), **named: Any) -> None:
        common = keys_of(EnvConfig)
        named = dict(own) | dict(zip(common, values, strict=False)) | named
        for name, field in common.items():
            object.__setattr__(self, name, named.pop(name, field.default))
        defaults = _defaults(self.id, foreign=True) if named else {}
        changed = [
            (name, value)
            for name, value in named.items()
            if name not in defaults or defaults[name] != value
        ]
        object.__setattr__(self, "own", tuple(sorted(changed)))

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and name in self.values():
            return self.values()[name]
        raise AttributeError(f"There is no key env.{name}.")

    def values(self) -> dict[str, Any]:
        common = {name: getattr(self, name) for name in keys_of(EnvConfig)}
        return common | _defaults(self.id) | dict(self.own)


@dataclass_transform(frozen_default=True)
def environment_settings(name: str) -> Callable[[type], Any]:
    """Declares a class of `setting`s as the `env.*` keys of the environment registered as `name`.

    Making an instance checks its values, which serves a constructor that is called directly.
    """

    def check(settings: Any) -> None:
        for key, field in keys_of(settings).items():
            checked(f"env.{key}", field, getattr(settings, key))

    def declare(cls: Any) -> Any:
        cls.__post_init__ = check
        cls = section(cls)
        keys = keys_of(cls)
        undeclared = [field.name for field in dataclasses.fields(cls) if field.name not in keys]
        if undeclared:
            raise UserError(f"Declare env.{undeclared[0]} of {name} with uniopsd.setting().")
        others = [theirs for other, theirs in declarations().items() if other != name]
        shared = {key for theirs in others for key in _shared(theirs)}
        if taken := sorted(keys.keys() & {*shared, *EnvConfig.__annotations__}):
            raise UserError(
                f"{name} declares env.{taken[0]}, which every config has already. Choose another "
                "name, or just name that key in the constructor."
            )
        _DECLARED[name] = keys
        return cls

    return declare


def _shared(keys: Keys) -> Keys:
    return {name: field for name, field in keys.items() if field.metadata.get("shared")}


def declarations() -> dict[str, Keys]:
    """Those made so far. The default environment's module holds those of all shipped ones."""
    importlib.import_module(EnvConfig.id.rpartition(":")[0])
    return _DECLARED


def import_declarations(env_id: str) -> bool:
    """Imports the module that registers an environment, and tells whether it is there."""
    with contextlib.suppress(ImportError, ValueError):
        return bool(import_isolated(env_id.rpartition(":")[0]))
    return False


def declared_keys(env_id: str, foreign: bool = False) -> Keys:
    """The shared keys and this environment's own; with `foreign`, all others too."""
    others = (keys if foreign else _shared(keys) for keys in declarations().values())
    own = _DECLARED.get(env_id.rpartition(":")[2], {})
    return {name: field for keys in (*others, own) for name, field in keys.items()}


def _defaults(env_id: str, foreign: bool = False) -> dict[str, Any]:
    return {name: field.default for name, field in declared_keys(env_id, foreign).items()}


def path_options(name: str, *options: str) -> None:
    """Declares which of the `env.options` of the environment registered as `name` are paths."""
    _PATH_OPTIONS[name] = options


def _places_of_paths(env_id: str, options: dict[str, Any]) -> Iterator[tuple[dict[str, Any], str]]:
    """Each dict in `options` that holds a path, with its name there.

    An environment that is made of others lists them as `{NAME: {"id": ..., "options": ...}}`.
    """
    declarations()
    for name in _PATH_OPTIONS.get(env_id.rpartition(":")[2], ()):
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


def only_moved(old: EnvConfig, new: EnvConfig) -> bool:
    """Whether their options differ at most in paths that were moved away, and are gone."""
    old_options = json.loads(old.options)
    new_options = json.loads(new.options)
    old_places = list(_places_of_paths(old.id, old_options))
    new_places = list(_places_of_paths(new.id, new_options))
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
