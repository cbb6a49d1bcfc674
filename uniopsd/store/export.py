"""The `export` command: a checkpoint as a Hugging Face folder, or as a PEFT adapter."""

import functools
import json
from pathlib import Path
from typing import Any

from uniopsd.cluster.devices import start_jax
from uniopsd.cluster.placement import model_spec
from uniopsd.errors import UserError
from uniopsd.files import PathLike
from uniopsd.model.architecture import read_architecture
from uniopsd.model.hub import description, weights
from uniopsd.model.spec import ModelSpec
from uniopsd.store import portable
from uniopsd.store.checkpoints import SavedRun
from uniopsd.store.folders import new_folder


def _write_json(path: Path, value: Any) -> None:
    path.write_text(json.dumps(value, indent=2) + "\n")


def copy_description(model: Path, out: Path, dtype: str, template_file: str = "") -> None:
    """Writes a model's config and tokenizer, for weights stored as `dtype`."""
    for name, content in description.describing_files(model, template_file).items():
        (out / name).write_bytes(content)
    config = description.config_in(out)
    _write_json(
        out / "config.json", portable.model_config(config.data, read_architecture(config), dtype)
    )


def _write_adapter(run: SavedRun, spec: ModelSpec, read: weights.ReadWeight, folder: Path) -> None:
    config, origin = run.config, run.folder.provenance().get("model", {})
    if not config.imitate.first and ("step" in origin or "adapted" in origin):
        raise UserError(
            "This run started from a checkpoint or an adapter, which PEFT cannot take as a base. "
            "Leave out --adapter."
        )
    base = (str(run.folder.warm_start.absolute()), None) if config.imitate.first else None
    weights.save_adapter(folder, spec, read, *base or (config.model.name, origin.get("revision")))
    (folder / "config.json").unlink()  # With it, transformers would look for the base here.


def export(run: SavedRun, out: PathLike, dtype: str = "float32", adapter: bool = False) -> None:
    """Reads and writes one weight at a time."""
    config = run.config
    if adapter and not config.model.lora_rank:
        raise UserError("This run trained all weights, so it has no adapter. Leave out --adapter.")
    architecture = read_architecture(description.config_in(run.folder.model))
    spec = model_spec(config, architecture, start_jax(config, cpu_will_do=True))
    read: weights.ReadWeight = functools.partial(run.checkpoints.weight, run.step, spec)
    with new_folder(out) as folder:
        copy_description(run.folder.model, folder, dtype, run.other_template)
        tokenizer = description.load_tokenizer(folder)
        (folder / "chat_template.jinja").write_text(
            portable.chat_template(config, tokenizer), "utf-8"
        )
        sampling = portable.generation_config(run, tokenizer, architecture)
        _write_json(folder / "generation_config.json", sampling)
        card = portable.model_card(run, config.model.name or "a new model", adapter)
        (folder / "README.md").write_text(card, "utf-8", "backslashreplace")
        if adapter:
            return _write_adapter(run, spec, read, folder)
        if spec.lora_rank:
            base = functools.partial(run.checkpoints.weight, 0, spec, base=True)
            read = weights.merged(spec, base, read)
        weights.save_weights(folder, architecture, read, dtype)
