"""From loose values to a checked `Config`. This is the one place that orders settings.

A key's value is that of the last of these to give one:

    the defaults, the method's constants, the config file, the flags

A `Config`, or a stored run's, is resolved already, and keeps its values until a method is named.
"""

import logging
from collections.abc import Mapping
from typing import Any

from uniopsd.config import Config, EnvConfig, flatten, nested, read_config
from uniopsd.config.declaring import Keys, Values, checked, new_section
from uniopsd.config.editable import values_set_in
from uniopsd.config.keys import TRAINER_KEYS, section_of, unknown_key
from uniopsd.config.schema import Resolution, Source, resolution_of
from uniopsd.env.keys import env_section, environment_keys, own_keys
from uniopsd.errors import UserError
from uniopsd.files import user_path
from uniopsd.settings import methods
from uniopsd.settings.methods import METHOD_SECTIONS, Declaring, keys_of_method
from uniopsd.settings.paths import with_absolute_options

logger = logging.getLogger(__name__)

_CAP_UNDER_LAG = 2.0


def load_config(name: str, overrides: Mapping[str, Any] | None = None) -> Config:
    """The config that `FILE[:METHOD]` names, with dotted `overrides` on top."""
    flags = dict(overrides or {})
    if not user_path(name).is_file():
        name, _, method = name.partition(":")
        if method:
            flags.setdefault("method", method)
    return freeze(read_config(name), flags)


def freeze(config: Any, overrides: Mapping[str, Any] | None = None, stored: bool = False) -> Config:
    """Checks `config` with dotted `overrides` on top. Missing keys take their defaults.

    A `stored` config keeps, unchecked, the keys of an environment or a method that is not here.
    """
    flags = dict(overrides or {})
    if not (stored or isinstance(config, Config)):
        from_file = _without_keys_of_replaced_method(values_set_in(config), flags)
        return _resolved(from_file, dict.fromkeys(from_file, Source.FILE), flags, vouched=False)

    values = flatten(config)
    if isinstance(config, Config):
        resolution = resolution_of(config)
    else:
        resolution = Resolution(values.get("method", Config.method), brought=None)
    if flags.get("env.id", values.get("env.id")) != values.get("env.id"):
        values = _without_defaults_of_environment(values)
    if resolution.method_object and flags.get("method") == resolution.method:
        flags["method"] = resolution.method_object
    renamed = "method" in flags or values.get("method", Config.method) != resolution.method
    if renamed or not resolution.found:
        chosen = _chosen_by_user(values, resolution)
        sources = {key: resolution.sources.get(key, Source.FILE) for key in chosen}
        return _resolved(chosen, sources, flags, vouched=True)
    return _amended(values, resolution, flags)


def _resolved(given: Values, sources: dict[str, Source], flags: Values, vouched: bool) -> Config:
    """Finds the method, and puts its constants between the defaults and what the user gave."""
    asked = (given | flags).get("method", Config.method)
    method_object = None if isinstance(asked, str) else asked
    name = asked if isinstance(asked, str) else methods.name_of(asked)
    ablation = methods.ablation_named(name)
    if ablation:
        name = Config.method
    needed = any(map(_is_method_key, flags if vouched else given | flags))
    method = method_object or _method_if_here(name, needed)
    method_keys = keys_of_method(method) if method else {}
    if vouched and method:  # An earlier method's keys leave with it.
        given = {key: given[key] for key in given if key in method_keys or not _is_method_key(key)}

    chosen = given | ablation | flags | {"method": name}
    chosen = _checked(
        chosen, method_keys, trusted=given.keys() - flags.keys() if vouched else set()
    )
    brought = _brought_by(method, chosen) if method else {}
    sources = {key: sources[key] for key in given.keys() - ablation.keys()}
    resolution = Resolution(
        method=name,
        found=method is not None,
        brought=brought | ablation,
        sources=sources | dict.fromkeys(flags, Source.FLAG),
        free=frozenset(key for key, field in method_keys.items() if field.metadata.get("free")),
        method_object=method_object,
    )
    return _config(brought | chosen, resolution)


def _amended(values: Values, resolution: Resolution, flags: Values) -> Config:
    """Puts flags on a config that is resolved. Its method is imported only for a key of its own."""
    method_keys: Keys = {}
    if any(map(_is_method_key, flags)):
        method_keys = keys_of_method(resolution.method_object or methods.look_up(resolution.method))
    amended = _checked(values | flags, method_keys, trusted=values.keys() - flags.keys())
    sources = {**resolution.sources, **dict.fromkeys(flags, Source.FLAG)}
    return _config(amended, resolution._replace(sources=sources))


def _is_method_key(key: str) -> bool:
    """Whether only a method's declaration can make this a key."""
    section, _, name = key.rpartition(".")
    return section in METHOD_SECTIONS and name.isidentifier() and key not in TRAINER_KEYS


def _method_if_here(name: str, needed: bool = False) -> Declaring | None:
    """Only training needs a method, so a config may name one that cannot be imported."""
    try:
        return methods.look_up(name)
    except UserError:
        if needed:
            raise
        return None


def _brought_by(method: Declaring, chosen: Values) -> Values:
    """The defaults of the method's own keys, and its constants."""
    method_keys = keys_of_method(method)
    keys = TRAINER_KEYS | environment_keys(chosen.get("env.id", EnvConfig.id)) | method_keys
    defaults = {key: field.default for key, field in keys.items()}
    brought = {key: defaults[key] for key in method_keys} | method.constants_for(defaults | chosen)
    try:
        for key in brought.keys() - keys.keys():
            raise unknown_key(key, keys)
        return {key: checked(key, keys[key], value) for key, value in brought.items()}
    except UserError as error:
        raise UserError(f"In the constants of {chosen['method']}: {error}") from None


def _chosen_by_user(values: Values, resolution: Resolution) -> Values:
    """The values of a resolved config that are neither defaults nor its method's doing."""
    brought = resolution.brought
    if brought is None:  # A stored run does not say, so its method is asked again.
        method = _method_if_here(resolution.method)
        brought = (_brought_by(method, values) if method else {}) | methods.ablated(values)
    keys = TRAINER_KEYS | methods.shipped_keys()
    unchosen = {key: field.default for key, field in keys.items()} | dict(brought)
    return {
        key: value
        for key, value in values.items()
        if key in resolution.sources or key not in unchosen or value != unchosen[key]
    }


def _without_keys_of_replaced_method(from_file: Values, flags: Values) -> Values:
    """A file that sets its own method's keys can still be run with a baseline."""
    if "method" not in flags or not any(map(_is_method_key, from_file)):
        return from_file
    declared = []
    for asked in (from_file.get("method", Config.method), flags["method"]):
        method = _method_if_here(asked) if isinstance(asked, str) else asked
        declared.append(keys_of_method(method) if method else {})
    replaced_keys, new_keys = declared
    left_behind = [key for key in from_file if key in replaced_keys and key not in new_keys]
    left_behind = list(filter(_is_method_key, left_behind))
    for key in left_behind:
        logger.warning("%s is set, and %s ignores it.", key, flags["method"])
    return {key: value for key, value in from_file.items() if key not in left_behind}


def _without_defaults_of_environment(values: Values) -> Values:
    """An environment's keys leave with it, but for those that were set."""
    keys = own_keys(values.get("env.id", EnvConfig.id))
    at_default = [key for key, field in keys.items() if values.get(key) == field.default]
    return {key: value for key, value in values.items() if key not in at_default}


def _checked(values: Values, method_keys: Keys, trusted: set[str]) -> Values:
    """Holds each value to its declaration. A `trusted` key may lack one whose module is absent."""
    of_environment = {key: value for key, value in values.items() if section_of(key) == "env"}
    environment = env_section(of_environment, trusted)
    result = {key: getattr(environment, key.removeprefix("env.")) for key in of_environment}
    keys = TRAINER_KEYS | method_keys
    if any(map(_is_method_key, values.keys() - keys.keys() - trusted)):
        keys = methods.shipped_keys() | keys
    for key, value in values.items():
        if key in of_environment:
            continue
        if key in keys:
            result[key] = checked(key, keys[key], value)
        elif key in trusted and _is_method_key(key):
            result[key] = value
        else:
            raise unknown_key(key, keys | environment_keys(environment.id))
    return result


def _config(values: Values, resolution: Resolution) -> Config:
    scheduled = values.get("optim.schedule", "constant") != "constant"
    if scheduled and not values.get("optim.schedule_updates"):
        # Fixed here, so that training on for longer cannot change the rate of updates gone by.
        values["optim.schedule_updates"] = values.get("num_updates", Config.num_updates)
    if values.get("rollout.lag") and not values.get("loss.importance_cap"):
        if "loss.importance_cap" in resolution.sources:
            raise UserError(
                "rollout.lag samples with older weights, and loss.importance_cap=0 would not "
                f"correct for that. Leave it out for {_CAP_UNDER_LAG:g}, or raise it."
            )
        values["loss.importance_cap"] = _CAP_UNDER_LAG
    of_environment = own_keys(values.get("env.id", EnvConfig.id))
    fields = nested({key: field.default for key, field in of_environment.items()} | values)
    for name, section in fields.items():
        if isinstance(section, dict):
            fields[name] = new_section(type(getattr(Config, name)), section)
    fields["env"] = with_absolute_options(fields.get("env", Config.env))
    return Config(**fields, resolution=resolution._replace(resolve=freeze))


def with_keys_of(method: Declaring, config: Config) -> Config:
    """The config with every key of its method checked, also one declared since it was stored."""
    values = flatten(config)
    keys = keys_of_method(method)
    return freeze(config, {key: values.get(key, field.default) for key, field in keys.items()})
