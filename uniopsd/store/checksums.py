"""Checksums of the user's own code, so that a run can tell when it has been edited.

That code is each module that the config names (the method, the teacher's context, the environment,
and the rewards and tools in its options), with the user's other modules that these import. Nothing
is run to find it.
"""

import ast
import hashlib
import importlib.machinery
import importlib.util
import json
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from uniopsd.config import Config
from uniopsd.config.schema import resolution_of
from uniopsd.usercode.imports import import_from_here

_OUR_PACKAGES = "uniopsd", "uniopsd_envs", "uniopsd_configs"
_REFERENCE = re.compile(r"([^\W\d][\w.]*):[^\W\d][\w./-]*")  # module:function or module:Name-v0
_LIBRARY_FOLDERS = {"site-packages", "dist-packages"}


def _modules_named_in(value: Any) -> Iterator[str]:
    """The module of each `module:name` in a JSON value, whether it is a key or a value there."""
    if isinstance(value, dict):
        yield from _modules_named_in([*value.keys(), *value.values()])
    elif isinstance(value, list):
        for item in value:
            yield from _modules_named_in(item)
    elif isinstance(value, str) and (reference := _REFERENCE.fullmatch(value)):
        yield reference[1].removesuffix(".py")


def _source_file(module: str) -> Path | None:
    """Where `import module` would find Python source, without importing its parents."""
    loaded = getattr(sys.modules.get(module), "__file__", None)
    if loaded:
        return Path(loaded) if loaded.endswith(".py") else None
    top, *inner = module.split(".")
    try:
        spec = importlib.util.find_spec(top)
    except (ImportError, ValueError):
        return None
    for name in inner:
        if spec is None or not spec.submodule_search_locations:
            return None
        folders = list(spec.submodule_search_locations)
        spec = importlib.machinery.PathFinder.find_spec(name, folders)
    if spec and spec.origin and spec.origin.endswith(".py"):
        return Path(spec.origin)
    return None


def _import_root(module: str, path: Path) -> Path:
    """The folder on Python's path that a module was found in."""
    depth = module.count(".") + (path.name == "__init__.py")
    return path.parents[min(depth, len(path.parents) - 1)]


def _imported_by(source: bytes, package: str) -> Iterator[str]:
    """Names that may be modules which this source uses, Gymnasium's entry points among them."""
    try:
        tree = ast.parse(source)
    except (SyntaxError, ValueError):  # Importing it will report that.
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.Constant):
            yield from _modules_named_in(node.value)
        elif isinstance(node, ast.ImportFrom):
            try:
                parent = importlib.util.resolve_name(
                    "." * node.level + (node.module or ""), package
                )
            except ImportError:
                continue
            yield parent
            yield from (f"{parent}.{alias.name}" for alias in node.names)


def _user_source(module: str) -> Path | None:
    top = module.partition(".")[0]
    if top in _OUR_PACKAGES or (top in sys.stdlib_module_names and top != "__main__"):
        return None
    return _source_file(module)


def module_checksums(config: Config) -> dict[str, str]:
    """By module name. Imports are followed within a project's folder, and not among libraries."""
    import_from_here()
    options = json.loads(config.env.options)
    named = _modules_named_in([config.method, config.teacher.context, config.env.id, options])
    waiting = [(module, path) for module in named if (path := _user_source(module))]
    checksums: dict[str, str] = {}
    while waiting:
        module, path = waiting.pop()
        if module in checksums or not path.is_file():
            continue
        source = path.read_bytes().replace(b"\r\n", b"\n")
        checksums[module] = hashlib.sha256(source).hexdigest()[:16]
        root = _import_root(module, path)
        if root.name in _LIBRARY_FOLDERS:
            continue
        package = module if path.name == "__init__.py" else module.rpartition(".")[0]
        for imported in _imported_by(source, package):
            found = _user_source(imported)
            if found and _import_root(imported, found) == root:
                waiting.append((imported, found))
    method = resolution_of(config).method_object
    if method and config.method.startswith("script:"):  # It is in no module.
        checksums[config.method] = method.checksum()
    return dict(sorted(checksums.items()))


def changed_modules(recorded: Mapping[str, Sequence[str]], present: Mapping[str, str]) -> list[str]:
    """The modules of which the run has trained with any other version than the present one."""
    return [
        module
        for module, checksum in present.items()
        if any(earlier != checksum for earlier in recorded.get(module, ()))
    ]
