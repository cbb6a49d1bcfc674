"""Finds a model's files: in a folder, in the package or on the Hugging Face hub."""

import io
import json
import re
from pathlib import Path
from typing import Any

from uniopsd.errors import UserError
from uniopsd.files import Record, as_record, locate, read_json, user_path
from uniopsd.progress import Job, progress

_BUILTIN = Path(__file__).parents[1] / "builtin"
_SMALL_FILES = [
    *("config.json", "generation_config.json", "tokenizer.json", "tokenizer_config.json"),
    *("vocab.json", "merges.txt", "tokenizer.model", "special_tokens_map.json"),
    *("added_tokens.json", "chat_template.jinja", "model.safetensors.index.json"),
]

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
    if folder := locate(name, "config.json"):
        return folder
    path = user_path(name)
    in_a_folder_here = len(path.parts) == 2 and path.parent.is_dir()
    if path.exists() or in_a_folder_here or not re.fullmatch(r"(\w[\w.-]*/)?\w[\w.-]*", name):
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

    try:
        with progress(f"Downloading {name}") as job:
            options = {"allow_patterns": patterns, "tqdm_class": _reporting_to(job)}
            return Path(
                huggingface_hub.snapshot_download(name, local_files_only=offline, **options)
            )
    except Exception as error:  # The hub's client raises those of several HTTP libraries.
        raise UserError(
            f"Cannot get the model '{name}' from the Hugging Face hub ({type(error).__name__}). "
            "Check the id, your connection and `hf auth login`, or set model.name to a folder."
        ) from None


def is_at_hand(name: str) -> bool:
    """Whether the model's sizes are known without the network."""
    try:
        return bool(read_model_config(name, offline=True))
    except UserError:
        return False


def read_model_config(name: str, offline: bool = False) -> Record:
    """The model's `config.json`, for which nothing large is downloaded."""
    if (folder := _local_folder(name)) is None:
        if (size := re.fullmatch(r"Qwen/Qwen2\.5-(.+)-Instruct", name)) and size[1] in _QWEN_SIZES:
            sizes = dict(zip(_QWEN_KEYS, _QWEN_SIZES[size[1]], strict=True))
            return Record({"model_type": "qwen2", "rope_theta": 1e6, **sizes}, name)
        folder = _download(name, ["config.json"], offline)
    return as_record(read_json(folder / "config.json"), str(folder / "config.json"))


def model_folder(name: str, weights: bool) -> Path:
    """A folder with the model's config and tokenizer, and its weights if asked."""
    return _local_folder(name) or _download(name, _SMALL_FILES + ["model*.safetensors"] * weights)


def load_tokenizer(folder: Path) -> Any:
    import transformers

    try:
        tokenizer = transformers.AutoTokenizer.from_pretrained(folder, trust_remote_code=False)
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise UserError(f"Cannot load the tokenizer in {folder}: {error}") from None
    # Given no vocabulary, transformers builds a tokenizer of special tokens alone.
    if len(tokenizer) <= len(tokenizer.added_tokens_decoder):
        raise UserError(f"{folder} has no tokenizer. Copy the model's tokenizer files into it.")
    return tokenizer


def end_tokens(folder: Path, tokenizer: Any) -> tuple[int, ...]:
    """The ids that end a response: all that is ever taken from `generation_config.json`."""
    ids = [tokenizer.eos_token_id]
    for path in (folder / "config.json", folder / "generation_config.json"):
        found = (
            as_record(read_json(path), str(path)).data.get("eos_token_id") if path.exists() else []
        )
        ids += found if isinstance(found, list) else [found]
    return tuple(dict.fromkeys(x for x in ids if x is not None))


def describing_files(folder: Path) -> dict[str, bytes]:
    """All of a model's folder but its weights, with no pointer to remote code."""
    files = {x: (folder / x).read_bytes() for x in _SMALL_FILES[:-1] if (folder / x).exists()}
    config = read_json(folder / "config.json")
    config.pop("auto_map", None)
    return files | {"config.json": json.dumps(config, indent=2).encode()}
