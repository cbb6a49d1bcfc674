"""From files, flags, a method and an environment to one checked `Config`."""

from uniopsd.settings.comparing import defining_keys, differences, keys_with
from uniopsd.settings.resolving import freeze, load_config

__all__ = ["defining_keys", "differences", "freeze", "keys_with", "load_config"]
