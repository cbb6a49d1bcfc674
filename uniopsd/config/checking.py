"""From loose values to a checked `Config`, back again, and what tells two of them apart."""

import collections
import dataclasses
import difflib
from collections.abc import Mapping
from typing import Any

from ml_collections import ConfigDict

from uniopsd.config.declaring import Keys, checked, keys_of
from uniopsd.config.environments import EnvConfig, declared_keys, import_declarations
from uniopsd.config.presets import ABLATIONS, published_constants
from uniopsd.config.schema import Config
from uniopsd.errors import UserError

_TRAINER_KEYS = keys_of(Config)


def known_keys(env_id: str = EnvConfig.id) -> Keys:
    """The trainer's keys and the environments', section by section."""
    declared = {f"env.{name}": x for name, x in declared_keys(env_id, foreign=True).items()}
    sections = list(dict.fromkeys(key.rpartition(".")[0] for key in _TRAINER_KEYS))
    keys = (_TRAINER_KEYS | declared).items()
    return dict(sorted(keys, key=lambda item: sections.index(item[0].rpartition(".")[0])))


def flatten(config: Any, prefix: str = "") -> dict[str, Any]:
    """A `Config`, `ConfigDict` or nested dict as a dict of dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in (vars(config) if isinstance(config, Config) else config).items():
        if dataclasses.is_dataclass(value):
            value = value.values() if isinstance(value, EnvConfig) else vars(value)
        if prefix + key == "env.own":  # as `dataclasses.asdict` leaves an environment's keys
            flat.update({prefix + name: x for name, x in value})
            continue
        if isinstance(value, ConfigDict) and prefix + key in _TRAINER_KEYS:  # a JSON object
            value = value.to_dict()
        is_section = isinstance(value, Mapping | ConfigDict) and prefix + key not in _TRAINER_KEYS
        flat.update(flatten(value, f"{prefix}{key}.") if is_section else {prefix + key: value})
    return flat


def nested(config: Any) -> dict[str, Any]:
    """The same as a dict of sections."""
    tree: dict[str, Any] = collections.defaultdict(dict)
    for key, value in flatten(config).items():
        parent, _, name = key.rpartition(".")
        (tree[parent] if parent else tree)[name] = value
    return dict(tree)


def default_config() -> ConfigDict:
    """The defaults, for a config file to edit."""
    config = ConfigDict(nested(Config()))
    for name in declared_keys(EnvConfig.id).keys() - declared_keys("").keys():
        del config.env[name]  # The file may choose another environment, with a key of that name.
    return config


def _unknown(key: str, keys: Keys) -> UserError:
    by_name = [known for known in keys if known.endswith("." + key.split(".")[-1])]
    near = difflib.get_close_matches(key, keys, 2, 0.75) or by_name
    hint = f"Did you mean {' or '.join(near)}?" if near else "See docs/reference/configuration.md."
    return UserError(f"Unknown config key '{key}'. {hint}")


def _with_presets(
    given: dict[str, Any], overrides: Mapping[str, Any], settled: bool
) -> dict[str, Any]:
    """A method's constants replace defaults. A `settled` config has its own method's already."""
    defaults = {key: field.default for key, field in _TRAINER_KEYS.items()}
    values = given | dict(overrides)
    if ablation := ABLATIONS.get(str(values.get("method"))):
        values = given | ablation | dict(overrides) | {"method": Config.method}
    whole = defaults | values | {"method": str(values.get("method", Config.method))}
    if settled and whole["method"] == given.get("method"):
        return values
    before = published_constants(defaults | given) if settled else {}
    unchanged = {
        key for key, x in (defaults | given).items() if x == before.get(key, defaults.get(key))
    }
    constants = {key: defaults[key] for key in before} | published_constants(whole)
    return values | {key: x for key, x in constants.items() if key in unchanged - overrides.keys()}


def freeze(config: Any, overrides: Mapping[str, Any] | None = None, stored: bool = False) -> Config:
    """Checks `config` with dotted `overrides` on top. Missing keys take their defaults.

    A `stored` config keeps the keys of an environment whose module is not here, unchecked.
    """
    given, overrides = flatten(config), overrides or {}
    vouched = stored or isinstance(config, Config)
    values = _with_presets(given, overrides, settled=vouched)
    env_id = str(values.get("env.id", EnvConfig.id))
    shared = {f"env.{name}" for name in declared_keys("")}
    own = {key for key in values if key.startswith("env.")} - shared - _TRAINER_KEYS.keys()
    absent = bool(own) and not import_declarations(env_id)
    keys = known_keys(env_id)
    for key, value in values.items():
        if key in keys:
            values[key] = checked(key, keys[key], value)
        elif not (absent and vouched and key in own and key not in overrides):
            raise _unknown(key, keys)
    scheduled = values.get("optim.schedule", "constant") != "constant"
    if scheduled and not values.get("optim.schedule_updates"):
        # Fixed here, so that training on for longer cannot change the rate of updates gone by.
        values["optim.schedule_updates"] = values.get("num_updates", Config.num_updates)
    tree = nested(values)
    for name, section in tree.items():
        tree[name] = (
            type(getattr(Config, name))(**section) if isinstance(section, dict) else section
        )
    return Config(**tree)


def keys_with(rule: str, config: Config) -> list[str]:
    return [key for key, field in known_keys(config.env.id).items() if field.metadata.get(rule)]


def defining_keys(config: Config) -> list[str]:
    """Those whose value makes the experiment. Of an address, only whether it is set does."""
    free = {*keys_with("free", config), *keys_with("address", config)}
    if config.imitate.first:
        free = {key for key in free if not key.startswith("imitate.")}
    return [key for key in flatten(config) if key not in free]


def differences(first: Config, second: Config) -> dict[str, tuple[Any, Any]]:
    """The keys in which two configs describe different experiments."""
    old, new = flatten(first), flatten(second)
    keys = dict.fromkeys(defining_keys(first) + defining_keys(second))
    keys |= {x: None for x in keys_with("address", second) if bool(old.get(x)) != bool(new.get(x))}
    if first.env.id != second.env.id:  # That says why each has keys that the other lacks.
        keys = {key: None for key in keys if key in old and key in new}
    return {key: (old.get(key), new.get(key)) for key in keys if old.get(key) != new.get(key)}
