"""The config that a file edits, and which of its values the file has set."""

from typing import Any

from ml_collections import ConfigDict

from uniopsd.config.declaring import Values
from uniopsd.config.keys import TRAINER_KEYS, flatten, nested
from uniopsd.config.schema import Config


class _Section(ConfigDict):
    """Remembers what was assigned, since a file may set a key to its very default."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        object.__setattr__(self, "_assigned", set())
        super().__init__(*arguments, **options)

    def __setitem__(self, key: str, value: Any) -> None:
        if key in self:  # Making or copying a section only adds keys.
            self._assigned.add(key)
        super().__setitem__(key, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._assigned.update(state["_assigned"])


def default_config() -> ConfigDict:
    """The trainer's defaults, for a config file to edit and to add other keys to."""
    config = ConfigDict()
    for name, value in nested(Config()).items():
        config[name] = _Section(value) if isinstance(value, dict) else value
    return config


def values_set_in(config: Any) -> Values:
    """What was assigned or changed in a copy of the defaults, or all of a shorter mapping."""
    values = flatten(config)
    if not TRAINER_KEYS.keys() <= values.keys():
        return values
    assigned = {
        f"{name}.{key}"
        for name, section in config.items()
        if isinstance(section, _Section)
        for key in section._assigned
    }
    defaults = flatten(default_config())
    return {
        key: value
        for key, value in values.items()
        if key in assigned or key not in defaults or value != defaults[key]
    }
