"""What a config needs of its method: the keys that it declares, and its constants.

The methods load JAX, so they are imported only for a config that is not the default method's.
"""

from collections.abc import Mapping
from typing import Any, Protocol

from uniopsd.config import Config
from uniopsd.config.declaring import Keys, Values, checked, keys_declared_in
from uniopsd.config.keys import TRAINER_KEYS
from uniopsd.errors import UserError

METHOD_SECTIONS = "credit", "loss", "teacher"  # those in which a method may declare keys


class Declaring(Protocol):
    """The part of a `Method` that a config reads."""

    @property
    def settings(self) -> Mapping[str, type]: ...

    def constants_for(self, values: Values) -> Values: ...


class _DefaultMethod:
    """The schema's keys and defaults are its own."""

    @property
    def settings(self) -> Mapping[str, type]:
        return {}

    def constants_for(self, values: Values) -> Values:
        return {}


def _table() -> Any:
    from uniopsd.methods import table

    return table


def look_up(name: str) -> Declaring:
    return _DefaultMethod() if name == Config.method else _table().find_method(name)


def name_of(method: Any) -> str:
    """The name under which a `Method` object stands in a config."""
    return _table().name_of(method)


def ablation_named(name: str) -> Values:
    """The flags that this name is short for; none if it names no ablation."""
    return {} if name == Config.method else _table().ABLATIONS.get(name, {})


def ablated(values: Values) -> Values:
    """The values that make a config an ablation."""
    if values.get("method") != Config.method:
        return {}
    flags = (flag for ablation in _table().ABLATIONS.values() for flag in ablation.items())
    return {key: value for key, value in flags if values.get(key) == value}


def keys_of_method(method: Declaring) -> Keys:
    """The keys that a method declares."""
    keys: Keys = {}
    for section, settings in method.settings.items():
        if section not in METHOD_SECTIONS or not isinstance(settings, type):
            raise UserError(
                f"A method's settings map {', '.join(METHOD_SECTIONS)} to classes, as in "
                f"settings={{'credit': Settings}}, and not '{section}' to {settings!r}."
            )
        keys |= keys_declared_in(settings, f"{section}.")
    for key, field in keys.items():
        if key in TRAINER_KEYS:
            raise UserError(
                f"A method declares {key}, which every config has already. Choose another name, "
                "or give that key another value in the method's constants."
            )
        checked(key, field, field.default)
    return keys


def shipped_keys() -> Keys:
    """Those of all shipped methods. One may be set under any method, which then ignores it."""
    keys: Keys = {}
    for method in _table().METHODS.values():
        keys |= keys_of_method(method)
    return keys
