"""What a config needs of its method: the keys that it declares, and its constants."""

import importlib
from collections.abc import Mapping
from typing import Any, Protocol

from uniopsd.config.declaring import Keys, Values, checked, keys_declared_in
from uniopsd.config.keys import TRAINER_KEYS
from uniopsd.config.schema import Config
from uniopsd.errors import UserError

METHOD_SECTIONS = "credit", "loss", "teacher"  # those in which a method may declare keys

# These may stand where a method does. Each is short for the default method with these flags.
ABLATIONS: dict[str, Values] = {
    "no_fusion": {"credit.fusion": False},
    "no_modulation": {"credit.lambda_0": 0.0},
}


class Declaring(Protocol):
    """The part of a `Method` that a config reads."""

    @property
    def settings(self) -> Mapping[str, type]: ...

    def constants_for(self, values: Values) -> Values: ...


class _DefaultMethod:
    """The schema's keys and defaults are its own, so a config for it loads without JAX."""

    @property
    def settings(self) -> Mapping[str, type]:
        return {}

    def constants_for(self, values: Values) -> Values:
        return {}


def look_up(name: str) -> Declaring:
    """Imports the method of that name, as `environments` imports an environment."""
    if name == Config.method:
        return _DefaultMethod()
    return importlib.import_module("uniopsd.methods").find_method(name)


def name_of(method: Any) -> str:
    """The name under which a `Method` object stands in a config."""
    return importlib.import_module("uniopsd.methods").name_of(method)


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
        if key in TRAINER_KEYS and not TRAINER_KEYS[key].metadata.get("of_a_method"):
            raise UserError(
                f"A method declares {key}, which every config has already. Choose another name, "
                "or give that key another value in the method's constants."
            )
        checked(key, field, field.default)
    return keys


def ablated(values: Values) -> Values:
    """The values that make a config an ablation."""
    if values.get("method") != Config.method:
        return {}
    flags = (flag for ablation in ABLATIONS.values() for flag in ablation.items())
    return {key: value for key, value in flags if values.get(key) == value}
