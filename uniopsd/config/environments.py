"""The `env` section: the trainer's own keys, and those that environments declare."""

import contextlib
import dataclasses
import importlib
import math
from collections.abc import Callable
from typing import Any, dataclass_transform

from uniopsd.config.declaring import Keys, checked, keys_of, section, setting
from uniopsd.errors import UserError
from uniopsd.isolation import import_isolated

_DECLARED: dict[str, Keys] = {}  # by an environment's name in Gymnasium's registry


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
        changed = ((k, x) for k, x in named.items() if k not in defaults or defaults[k] != x)
        object.__setattr__(self, "own", tuple(sorted(changed)))

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and name in (values := self.values()):
            return values[name]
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
        keys = keys_of(cls := section(cls))
        if undeclared := [x.name for x in dataclasses.fields(cls) if x.name not in keys]:
            raise UserError(f"Declare env.{undeclared[0]} of {name} with uniopsd.setting().")
        shared = {k for other, x in declarations().items() if other != name for k in _shared(x)}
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
