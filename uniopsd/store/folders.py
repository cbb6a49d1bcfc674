"""Makes a command's `--out` folder whole or not at all."""

import contextlib
import shutil
from collections.abc import Iterator
from pathlib import Path

import safetensors

from uniopsd.errors import UserError
from uniopsd.files import PathLike, user_path


@contextlib.contextmanager
def new_folder(out: PathLike) -> Iterator[Path]:
    """A folder to fill, which takes the name `out` only once it is whole."""
    target = user_path(out).absolute()
    if target.exists() and (not target.is_dir() or any(target.iterdir())):
        raise UserError(f"{target} already exists. Remove it, or choose another --out.")
    partial = target.with_name(f".{target.name}.partial")
    try:
        shutil.rmtree(partial, ignore_errors=True)
        partial.mkdir(parents=True)
        yield partial
        for file in partial.iterdir():  # safetensors leaves its own readable by their owner alone.
            file.chmod(partial.stat().st_mode & 0o666)
        partial.replace(target)
    except (OSError, safetensors.SafetensorError) as error:
        raise UserError(
            f"Cannot write {target}: {error}. Free some space or choose another --out."
        ) from None
    finally:
        shutil.rmtree(partial, ignore_errors=True)
