"""How an environment declares its own keys under `env.`, and which of its options are paths."""

import dataclasses
from collections.abc import Callable
from typing import Any, dataclass_transform

from uniopsd.config.declaring import Keys, checked, keys_of, section
from uniopsd.config.schema import EnvConfig
from uniopsd.errors import UserError

# Both are by an environment's name in Gymnasium's registry, and fill as modules are imported.
DECLARED_KEYS: dict[str, Keys] = {}
PATH_OPTIONS: dict[str, tuple[str, ...]] = {}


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
        if taken := sorted(keys.keys() & keys_of(EnvConfig).keys()):
            raise UserError(
                f"{name} declares env.{taken[0]}, which every config has already. Choose another "
                "name, or just name that key in the constructor."
            )
        DECLARED_KEYS[name] = keys
        return cls

    return declare


def path_options(name: str, *options: str) -> None:
    """Declares which of the `env.options` of the environment registered as `name` are paths."""
    PATH_OPTIONS[name] = options
