"""The `env` section of a config: the trainer's keys, and those that its environment declares."""

import contextlib
from collections.abc import Collection

from uniopsd.config import EnvConfig
from uniopsd.config.declaring import Keys, Values, checked, keys_of, new_section
from uniopsd.config.environments import DECLARED_KEYS
from uniopsd.config.keys import TRAINER_KEYS, unknown_key
from uniopsd.usercode.isolation import import_isolated


def import_declarations(env_id: str = EnvConfig.id) -> bool:
    """Imports the module that registers an environment, and tells whether it is there.

    That of the default environment registers all the shipped ones.
    """
    with contextlib.suppress(ImportError, ValueError):
        return bool(import_isolated(env_id.rpartition(":")[0]))
    return False


def own_keys(env_id: str) -> Keys:
    """Those that an environment has declared so far, by their dotted names."""
    import_declarations()
    declared = DECLARED_KEYS.get(env_id.rpartition(":")[2], {})
    return {f"env.{name}": field for name, field in declared.items()}


def environment_keys(env_id: str) -> Keys:
    """The keys of all environments. Where two share a name, this environment's holds."""
    import_declarations()
    keys = keys_of(EnvConfig, "env.")
    for name in (*DECLARED_KEYS, env_id):
        keys |= own_keys(name)
    return keys


def env_section(values: Values, trusted: Collection[str] = ()) -> EnvConfig:
    """The checked section with these values, which have dotted keys.

    Another environment's key is kept where it is set. A `trusted` key needs no declaration, so a
    stored run opens without its environment's module.
    """
    env_id = str(values.get("env.id", EnvConfig.id))
    if values.keys() - trusted:
        import_declarations(env_id)
    keys = environment_keys(env_id)
    own = own_keys(env_id)

    section = {key: field.default for key, field in own.items()}
    for key, value in values.items():
        is_foreign = key not in own and key not in TRAINER_KEYS
        if is_foreign and key in trusted:
            section[key] = value
        elif key in keys:
            section[key] = checked(key, keys[key], value)
        else:
            raise unknown_key(key, TRAINER_KEYS | keys)
    named = {key.removeprefix("env."): value for key, value in section.items()}
    return new_section(EnvConfig, named)
