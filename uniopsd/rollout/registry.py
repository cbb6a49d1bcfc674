"""Finds an environment in Gymnasium's registry, and gives it the config's keys that it takes."""

import functools
import inspect
import json
import logging
from collections.abc import Callable
from typing import Any

import gymnasium

from uniopsd.config import EnvConfig
from uniopsd.config.environments import declarations
from uniopsd.errors import UserError
from uniopsd.isolation import import_isolated

logger = logging.getLogger(__name__)

_NEVER_PASSED = {"id", "options", "held_out", "win_threshold", "keep_history", "state_keys"}
_READ_BY_THE_TRAINER = {*_NEVER_PASSED, "train_split", "max_turns", "anchor_similarity"}


def _registered(env_id: str) -> tuple[Any, inspect.Signature]:
    module, _, name = env_id.rpartition(":")
    try:
        import_isolated(module or "gymnasium")
        spec = gymnasium.spec(name)
        entry: Any = spec.entry_point
        if isinstance(entry, str):
            import_isolated(entry.partition(":")[0])
            entry = gymnasium.envs.registration.load_env_creator(entry)
    except (ImportError, gymnasium.error.Error) as error:
        raise UserError(
            f"Cannot find the environment '{env_id}' ({error}). env.id is 'module:Name-v0', "
            "where importing the module calls gymnasium.register."
        ) from None
    return spec, inspect.signature(entry)


def _taken(config: EnvConfig) -> dict[str, Any]:
    """The keys that the constructor names, and all that were declared for it."""
    spec, signature = _registered(config.id)
    names = {*signature.parameters, *declarations().get(spec.id, ())} - _NEVER_PASSED
    return {name: value for name, value in config.values().items() if name in names}


@functools.cache
def constructor(config: EnvConfig) -> Callable[[], gymnasium.Env]:
    spec, signature = _registered(config.id)
    arguments = _taken(config) | json.loads(config.options)
    try:
        signature.bind(**spec.kwargs | arguments)
    except TypeError as error:
        remedy = "Mend env.options, or the constructor"
        raise UserError(f"Cannot make '{config.id}': {error}. {remedy}.") from None
    return functools.partial(gymnasium.make, spec, disable_env_checker=True, **arguments)


def point_out_ignored(config: EnvConfig) -> None:
    """Warns of keys that were set and that nothing reads."""
    read, defaults = {*_taken(config), *_READ_BY_THE_TRAINER}, EnvConfig(config.id).values()
    for name, value in config.values().items():
        if name not in read and (name not in defaults or value != defaults[name]):
            logger.warning("env.%s is set to %r, and %s ignores it.", name, value, config.id)
