"""The public surface as data. It reads whichever release is on Python's path.

PYTHONPATH=RELEASE python -P tests/released/surface.py > tests/released/surface_COMMIT.json
"""

import argparse
import ast
import dataclasses
import importlib
import inspect
import json

import gymnasium

import uniopsd
from uniopsd import cli, config

try:
    from uniopsd.methods.table import METHODS
except ModuleNotFoundError:  # as in 752d3c9
    from uniopsd.learn.methods import METHODS

MODULES = (
    *("uniopsd", "uniopsd.credit", "uniopsd.credit.equations", "uniopsd.credit.rules"),
    *("uniopsd.learn.teachers", "uniopsd.learn.losses"),
)
# What shipped configs and the docs' examples import, and what the names above take or return.
NAMES = (
    *("uniopsd.config:default_config", "uniopsd.config:read_config", "uniopsd_configs:shrunk"),
    *("uniopsd.config:CreditConfig", "uniopsd.config:LossConfig", "uniopsd.cli:main"),
    *("uniopsd.records:Row", "uniopsd.records:Episode", "uniopsd.records:Turn"),
    *("uniopsd_envs.rewards:exact_match", "uniopsd_envs.rewards:numeric"),
)
BENCHMARKS = "alfworld_3b", "webshop_3b", "searchqa_3b"


def defined_names(module):
    if hasattr(module, "__all__"):
        return sorted(module.__all__)
    names = []
    for node in ast.parse(inspect.getsource(module)).body:
        targets = getattr(node, "targets", [getattr(node, "target", node)])
        names += [getattr(x, "id", None) or getattr(x, "name", "_") for x in targets]
    return sorted(name for name in names if not name.startswith("_"))


def _default(value):
    if value is inspect.Parameter.empty:
        return None
    return getattr(value, "__name__", None) or repr(value).partition("(")[0]


def _parameters(function):
    found = inspect.signature(function).parameters.values()
    return [[x.name, x.kind.name, _default(x.default)] for x in found]


def described(name):
    """The parameters of `module:name`, if it has any, and a class's own members."""
    module, _, attribute = name.partition(":")
    value = getattr(importlib.import_module(module), attribute)
    if not inspect.isclass(value):
        return (
            {"parameters": _parameters(value)}
            if hasattr(value, "__wrapped__") or inspect.isfunction(value)
            else {}
        )
    if not (dataclasses.is_dataclass(value) or hasattr(value, "_fields")):
        return {}
    members = sorted(x for x in vars(value) if not x.startswith("_"))
    return {"parameters": _parameters(value), "members": members}


def commands():
    (choices,) = (
        x.choices for x in cli._parser()._actions if isinstance(x, argparse._SubParsersAction)
    )
    return {
        name: {
            (x.option_strings or [x.dest])[-1]: {
                "required": x.required,
                "nargs": x.nargs,
                "choices": list(x.choices or []),
                "default": repr(x.default),
            }
            for x in parser._actions
        }
        for name, parser in choices.items()
    }


def environments():
    """The options of each shipped environment, with their defaults."""
    importlib.import_module("uniopsd_envs")
    found = {}
    for name, spec in gymnasium.registry.items():
        if str(spec.entry_point).startswith("uniopsd_envs."):
            constructor = gymnasium.envs.registration.load_env_creator(spec.entry_point)
            found[name] = {option: default for option, _, default in _parameters(constructor)}
    return found


def method_constants():
    """What each method and ablation changes in each benchmark's config."""
    found = {}
    for benchmark in BENCHMARKS:
        plain = config.flatten(uniopsd.load_config(benchmark))
        for method in (*METHODS, "no_fusion", "no_modulation"):
            name = f"{benchmark}:{method}"
            values = config.flatten(uniopsd.load_config(name))
            found[name] = {key: value for key, value in values.items() if plain.get(key) != value}
    return found


def surface():
    modules = {name: defined_names(importlib.import_module(name)) for name in MODULES}
    names = [f"{module}:{name}" for module, defined in modules.items() for name in defined]
    keys = config.known_keys() if hasattr(config, "known_keys") else config.SETTINGS
    rules = {key: field.metadata for key, field in keys.items()}
    return {
        "names": {name: described(name) for name in (*names, *NAMES)},
        "commands": commands(),
        "methods": list(METHODS),
        "constants": method_constants(),
        "environments": environments(),
        "keys": config.flatten(uniopsd.default_config()),
        "choices": {key: list(x["choices"]) for key, x in rules.items() if "choices" in x},
        "configs": {
            name: {key: new for key, (_, new) in changes.items()}
            for name in config.shipped_configs()
            for changes in [config.differences(config.Config(), uniopsd.load_config(name))]
        },
    }


if __name__ == "__main__":
    print(json.dumps(surface(), indent=1))
