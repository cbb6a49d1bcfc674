"""Config files: a user's own, and those that come with the package."""

import importlib.util
import runpy
from pathlib import Path

from ml_collections import ConfigDict

from uniopsd.errors import UserError
from uniopsd.files import user_path


def shipped_configs() -> dict[str, Path]:
    """The configs that come with the package, by name."""
    spec = importlib.util.find_spec("uniopsd_configs")
    folder = Path(spec.origin).parent if spec and spec.origin else Path("configs")
    paths = sorted(folder.rglob("[a-z]*.py"))
    return {path.relative_to(folder).with_suffix("").as_posix(): path for path in paths}


def read_config(name: str) -> ConfigDict:
    """What a config file's `get_config()` returns. `name` is a path or a shipped config's name."""
    path = user_path(name)
    if not path.is_file():
        short = name.removeprefix("configs/").removesuffix(".py")
        if short not in shipped_configs():
            known = ", ".join(shipped_configs())
            raise UserError(f"There is no config '{name}'. Give a file's path, or one of: {known}.")
        path = shipped_configs()[short]
    try:
        return ConfigDict(dict(runpy.run_path(str(path))["get_config"]()))
    except UserError:
        raise
    except Exception as error:
        raise UserError(
            f"{path} must define get_config(), which returns a config, and it failed with "
            f"{type(error).__name__}: {' '.join(str(error).split())}"
        ) from error
