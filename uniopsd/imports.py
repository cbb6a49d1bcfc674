"""Where a user's own environments, methods and rewards are looked for."""

import importlib
import os
import sys
from typing import Any

from uniopsd.errors import UserError


def import_from_here() -> None:
    """Lets modules in the current folder be found, after all that is installed."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())


def find_attribute(name: str, what: str) -> Any:
    """What `module:attribute` names."""
    module, _, attribute = name.rpartition(":")
    if not (module and attribute):
        raise UserError(f"Give {what} as module:attribute, not as '{name}'.")
    import_from_here()
    try:
        return getattr(importlib.import_module(module.removesuffix(".py")), attribute)
    except Exception as error:  # Importing runs the user's code.
        raise UserError(f"Cannot load {what} '{name}': {error!r}. Check its name.") from None
