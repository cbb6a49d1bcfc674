"""The `export` command: a checkpoint as a Hugging Face folder, or as a PEFT adapter."""

import contextlib
import functools
import json
import shutil
from collections.abc import Iterator
from pathlib import Path

import safetensors

from uniopsd.cluster.devices import start_jax
from uniopsd.cluster.placement import model_spec
from uniopsd.errors import UserError
from uniopsd.files import PathLike, user_path
from uniopsd.model.architecture import read_architecture
from uniopsd.model.hub import source, weights
from uniopsd.store.checkpoints import SavedRun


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
        partial.replace(target)
    except (OSError, safetensors.SafetensorError) as error:
        raise UserError(
            f"Cannot write {target}: {error}. Free some space or choose another --out."
        ) from None
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def copy_description(model: Path, out: Path, dtype: str) -> None:
    """Writes a model's config and tokenizer, for weights stored as `dtype`."""
    files = source.describing_files(model)
    config = json.loads(files["config.json"]) | {"dtype": dtype, "torch_dtype": dtype}
    for name, content in (files | {"config.json": json.dumps(config, indent=2).encode()}).items():
        (out / name).write_bytes(content)


def export(run: SavedRun, out: PathLike, dtype: str = "float32", adapter: bool = False) -> None:
    """Reads and writes one weight at a time."""
    config = run.config
    if adapter and not config.model.lora_rank:
        raise UserError("This run trained all weights, so it has no adapter. Leave out --adapter.")
    architecture = read_architecture(source.read_model_config(str(run.folder.model)))
    spec = model_spec(config, architecture, start_jax(config, cpu_will_do=True))
    read: weights.ReadWeight
    read = functools.partial(run.checkpoints.weight, run.step, spec)
    with new_folder(out) as folder:
        if adapter:
            warmed = str(run.folder.warm_start.absolute()) * config.imitate.first
            weights.save_adapter(folder, spec, read, warmed or config.model.name)
            return
        if spec.lora_rank:
            base = functools.partial(run.checkpoints.weight, 0, spec, base=True)
            read = weights.merged(spec, base, read)
        weights.save_weights(folder, architecture, read, dtype)
        copy_description(run.folder.model, folder, dtype)
