"""Finds a model's files: in a folder, in the package or on the Hugging Face hub."""

import io
import os
import re
from pathlib import Path
from typing import Any

from uniopsd.errors import UserError
from uniopsd.files import Record, as_record, locate, read_json, user_path
from uniopsd.progress import Job, progress

_BUILTIN = Path(__file__).parents[1] / "builtin"
ADAPTER_CONFIG = "adapter_config.json"
MODEL_FILES = "config.json", "generation_config.json"
TOKENIZER_FILES = (
    *("tokenizer.json", "tokenizer_config.json", "vocab.json", "merges.txt", "tokenizer.model"),
    *("special_tokens_map.json", "added_tokens.json", "chat_template.jinja"),
)
_WEIGHT_FILES = "model*.safetensors", "model.safetensors.index.json", "adapter_model.safetensors"

# Qwen2.5's sizes, so that planning and the memory check need no network.
_QWEN_KEYS = (
    *("num_hidden_layers", "hidden_size", "intermediate_size", "num_attention_heads"),
    *("num_key_value_heads", "vocab_size", "tie_word_embeddings"),
)
_QWEN_SIZES = {
    "0.5B": (24, 896, 4864, 14, 2, 151936, True),
    "1.5B": (28, 1536, 8960, 12, 2, 151936, True),
    "3B": (36, 2048, 11008, 16, 2, 151936, True),
    "7B": (28, 3584, 18944, 28, 4, 152064, False),
}


def _local_folder(name: str) -> Path | None:
    """The folder that `name` means, or None for a hub id."""
    if not name:
        raise UserError(
            "model.name is empty. Set it to a model; or, if the config builds its own in a warm "
            "start, run `train` and use the run's folder."
        )
    if name.startswith("builtin:"):
        name = str(_BUILTIN / name.removeprefix("builtin:"))
    path = user_path(name)
    if os.path.exists(path / ADAPTER_CONFIG):
        return path
    if folder := locate(name, "config.json") or locate(name, ADAPTER_CONFIG):
        return folder
    in_a_folder_here = len(path.parts) == 2 and path.parent.is_dir()
    if path.exists() or in_a_folder_here or not re.fullmatch(r"(\w[\w.-]*/)?\w[\w.-]*(@.+)?", name):
        raise UserError(
            f"There is no model at '{name}': it has no config.json. Set model.name to a Hugging "
            "Face folder, a hub id such as distilbert/distilgpt2, or builtin:household."
        )
    return None


def _reporting_to(job: Job) -> Any:
    """A class of bar for the hub's client, which draws nothing and passes on the bytes fetched."""
    from tqdm import tqdm

    class Bar(tqdm):
        def __init__(self, *args: Any, **options: Any) -> None:
            super().__init__(*args, **options | {"file": io.StringIO(), "disable": False})

        def display(self, *args: Any, **options: Any) -> None:
            if self.unit == "B" and self.n > job.done and self.total:
                job.total = self.total
                job.advance(self.n - job.done, f"{self.n / 1e6:,.0f} MB")

    return Bar


def _download(name: str, patterns: list[str], offline: bool = False) -> Path:
    import huggingface_hub

    repository, _, revision = name.partition("@")
    options: Any = {"revision": revision or None, "local_files_only": offline}
    try:
        with progress(f"Downloading {name}") as job:
            options |= {"allow_patterns": patterns, "tqdm_class": _reporting_to(job)}
            return Path(huggingface_hub.snapshot_download(repository, **options))
    except Exception as error:  # The hub's client raises those of several HTTP libraries.
        raise UserError(
            f"Cannot get the model '{name}' from the Hugging Face hub ({type(error).__name__}). "
            "Check the id, model.revision, your connection and `hf auth login`, or set model.name "
            "to a folder. For a machine without a network, run `uniopsd prepare` beforehand."
        ) from None


def pinned(name: str, revision: str) -> str:
    """The name that the functions here take for one revision of a hub's model."""
    if revision and _local_folder(name):
        raise UserError(f"model.revision is for a hub id, and '{name}' is a folder. Remove it.")
    return f"{name}@{revision}" if revision else name


def known_sizes(name: str) -> Record | None:
    size = re.fullmatch(r"Qwen/Qwen2\.5-(.+)-Instruct(@.*)?", name)
    if not size or size[1] not in _QWEN_SIZES or _local_folder(name):
        return None
    sizes = dict(zip(_QWEN_KEYS, _QWEN_SIZES[size[1]], strict=True))
    return Record({"model_type": "qwen2", "rope_theta": 1e6, **sizes}, name)


def model_folder(name: str, weights: bool, offline: bool = False) -> Path:
    """A folder with the model's config and tokenizer, and its weights if asked."""
    patterns = [*MODEL_FILES, *TOKENIZER_FILES, ADAPTER_CONFIG, *_WEIGHT_FILES * weights]
    folder = _local_folder(name) or _download(name, patterns, offline)
    base_of(folder, weights, offline)
    return folder


def base_of(folder: Path, weights: bool = False, offline: bool = False) -> Path:
    """The folder itself, unless it holds only an adapter: then that of the model that it adapts."""
    if (folder / "config.json").exists() or not (folder / ADAPTER_CONFIG).exists():
        return folder
    adapter = as_record(read_json(folder / ADAPTER_CONFIG), str(folder / ADAPTER_CONFIG))
    name = adapter.text("base_model_name_or_path")
    try:
        if not (base := _local_folder(name)):
            revision = adapter.data.get("revision") or ""
            base = model_folder(pinned(name, revision), weights, offline)
    except UserError as error:
        raise adapter.error(
            "base_model_name_or_path", f"leads nowhere. {str(error)[:-1]}"
        ) from None
    if not (base / "config.json").exists() or (base / ADAPTER_CONFIG).exists():
        raise adapter.error("base_model_name_or_path", "names another adapter. Merge that first")
    return base


def revision_of(folder: Path) -> str | None:
    """The hub's commit, if that is where the folder came from."""
    return folder.name if folder.parent.name == "snapshots" else None
