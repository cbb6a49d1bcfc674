"""Finds a user's own environments, methods and rewards by name, and names those given as objects.

A config is JSON, so it holds a function as `module:attribute`. What the calling script or notebook
defines has the module `__main__`. Workers cannot import that, and are sent the objects.
"""

import importlib
import itertools
import os
import re
import sys
from collections.abc import Mapping
from typing import Any

from uniopsd.errors import UserError
from uniopsd.usercode.tracebacks import safe_to_show

SCRIPT = "__main__"

_NAME_IN_SCRIPT = re.compile(rf"{SCRIPT}:([\w#]+)")
_UNIMPORTABLE: dict[str, Any] = {}  # lambdas, closures and, in a worker, all that the script sent


def import_from_here() -> None:
    """Lets modules in the current folder be found, after all that is installed."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())


def find_attribute(name: str, what: str) -> Any:
    """Returns what `module:attribute` names. `what` describes it in an error."""
    module_name, _, attribute = name.rpartition(":")
    if not (module_name and attribute):
        raise UserError(f"Give {what} as module:attribute, not as '{name}'.")
    if module_name == SCRIPT and attribute in _UNIMPORTABLE:
        return _UNIMPORTABLE[attribute]
    import_from_here()
    try:
        module = importlib.import_module(module_name.removesuffix(".py"))
    except Exception as error:  # Importing runs the user's code.
        remedy = "Check its name, and that its module can be imported"
        cause = safe_to_show(repr(error))
        raise UserError(f"Cannot load {what} '{name}': {cause}. {remedy}.") from error
    try:
        return getattr(module, attribute)
    except AttributeError as error:
        remedy = "Check its name"
        if module_name == SCRIPT:
            remedy = "Only the script or notebook that defines it can use it. Move it to a module"
        raise UserError(f"Cannot load {what} '{name}': {error!r}. {remedy}.") from None


def name_of(function: Any) -> str:
    """Returns a name under which `find_attribute` finds `function`, here and in workers."""
    module_name = getattr(function, "__module__", "")
    attribute = getattr(function, "__name__", type(function).__name__).strip("<>")
    if getattr(sys.modules.get(module_name), attribute, None) is function:
        return f"{module_name}:{attribute}"
    # Two closures may share a name, and the script may have a third function of that name.
    numbered = (f"{attribute}#{number}" for number in itertools.count(1))
    free = next(name for name in numbered if _UNIMPORTABLE.setdefault(name, function) is function)
    return f"{SCRIPT}:{free}"


def with_names(value: Any) -> Any:
    """Returns `value` with each function in it, as an item or a key, replaced by its name."""
    if isinstance(value, Mapping):
        return {with_names(key): with_names(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [with_names(item) for item in value]
    return name_of(value) if callable(value) else value


def script_objects(text: str) -> dict[str, Any]:
    """Returns the objects that `text` names as `__main__:attribute`, by attribute."""
    defined = vars(sys.modules[SCRIPT]) | _UNIMPORTABLE
    return {name: defined[name] for name in _NAME_IN_SCRIPT.findall(text) if name in defined}


def adopt_script_objects(objects: dict[str, Any]) -> None:
    """Lets a worker's `find_attribute` find what `script_objects` gave the trainer."""
    _UNIMPORTABLE.update(objects)
