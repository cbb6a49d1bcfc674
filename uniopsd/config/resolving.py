"""From loose values to a checked `Config`. This is the one place that orders settings.

A key's value is that of the last of these to give one:

    the defaults, the method's constants, the config file, the flags

A `Config`, or a stored run's, is resolved already, and keeps its values until a method is named.
"""

import logging
from collections.abc import Mapping
from typing import Any

from uniopsd.config import methods
from uniopsd.config.declaring import Keys, Values, checked, new_section
from uniopsd.config.editable import values_set_in
from uniopsd.config.environments import (
    EnvConfig,
    declared_keys,
    import_declarations,
    with_absolute_options,
)
from uniopsd.config.keys import TRAINER_KEYS, flatten, known_keys, nested, section_of, unknown_key
from uniopsd.config.methods import ABLATIONS, METHOD_SECTIONS, Declaring, keys_of_method
from uniopsd.config.schema import Config, Resolution, Source, resolution_of
from uniopsd.errors import UserError

logger = logging.getLogger(__name__)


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
    ablation = ABLATIONS.get(name, {})
    if ablation:
        name = Config.method
    needed = any(map(_is_method_key, flags if vouched else given | flags))
    method = method_object or _method_if_here(name, needed)
    own_keys = keys_of_method(method) if method else {}
    if vouched and method:  # An earlier method's keys leave with it.
        given = {key: given[key] for key in given if key in own_keys or not _is_method_key(key)}

    chosen = given | ablation | flags | {"method": name}
    chosen = _checked(chosen, own_keys, trusted=given.keys() - flags.keys() if vouched else set())
    brought = _brought_by(method, chosen) if method else {}
    sources = {key: sources[key] for key in given.keys() - ablation.keys()}
    resolution = Resolution(
        method=name,
        found=method is not None,
        brought=brought | ablation,
        sources=sources | dict.fromkeys(flags, Source.FLAG),
        free=frozenset(key for key, field in own_keys.items() if field.metadata.get("free")),
        method_object=method_object,
    )
    return _config(brought | chosen, resolution)


def _amended(values: Values, resolution: Resolution, flags: Values) -> Config:
    """Puts flags on a config that is resolved. Its method is imported only for a key of its own."""
    own_keys: Keys = {}
    if any(_is_method_key(key) or _is_kept_for_a_method(key) for key in flags):
        needed = any(map(_is_method_key, flags))
        method = resolution.method_object or _method_if_here(resolution.method, needed)
        own_keys = keys_of_method(method) if method else {}
    amended = _checked(values | flags, own_keys, trusted=values.keys() - flags.keys())
    sources = {**resolution.sources, **dict.fromkeys(flags, Source.FLAG)}
    return _config(amended, resolution._replace(sources=sources))


def _is_method_key(key: str) -> bool:
    """Whether only a method's declaration can make this a key."""
    section, _, name = key.rpartition(".")
    return section in METHOD_SECTIONS and name.isidentifier() and key not in TRAINER_KEYS


def _is_kept_for_a_method(key: str) -> bool:
    return key in TRAINER_KEYS and bool(TRAINER_KEYS[key].metadata.get("of_a_method"))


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
    own_keys = keys_of_method(method)
    keys = known_keys(chosen.get("env.id", EnvConfig.id)) | own_keys
    defaults = {key: field.default for key, field in keys.items()}
    brought = {key: defaults[key] for key in own_keys} | method.constants_for(defaults | chosen)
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
    keys = known_keys(str(values.get("env.id", EnvConfig.id)))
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


def _checked(values: Values, own_keys: Keys, trusted: set[str]) -> Values:
    """Holds each value to its declaration. A `trusted` key may lack one whose module is absent."""
    env_id = str(values.get("env.id", EnvConfig.id))
    everywhere = {f"env.{name}" for name in declared_keys("")} | TRAINER_KEYS.keys()
    of_environment = {key for key in values if section_of(key) == "env"} - everywhere
    environment_absent = bool(of_environment) and not import_declarations(env_id)
    keys = known_keys(env_id) | own_keys

    result = {}
    for key, value in values.items():
        may_be_undeclared = _is_method_key(key) or (environment_absent and key in of_environment)
        if key in keys:
            result[key] = checked(key, keys[key], value)
        elif key in trusted and may_be_undeclared:
            result[key] = value
        else:
            raise unknown_key(key, keys)
    return result


def _config(values: Values, resolution: Resolution) -> Config:
    scheduled = values.get("optim.schedule", "constant") != "constant"
    if scheduled and not values.get("optim.schedule_updates"):
        # Fixed here, so that training on for longer cannot change the rate of updates gone by.
        values["optim.schedule_updates"] = values.get("num_updates", Config.num_updates)
    fields = nested(values)
    fields["env"] = with_absolute_options(EnvConfig(**fields.get("env", {})))
    for name, section in fields.items():
        if isinstance(section, dict):
            fields[name] = new_section(type(getattr(Config, name)), section)
    return Config(**fields, resolution=resolution)


def with_keys_of(method: Declaring, config: Config) -> Config:
    """The config with every key of its method checked, also one declared since it was stored."""
    values = flatten(config)
    keys = keys_of_method(method)
    own = {key: values.get(key, keys[key].default) for key in filter(_is_method_key, keys)}
    return freeze(config, own) if own else config
