"""The tensors of a model's folder by their stored names, as transformers and PEFT see them."""

import functools
import logging
import re
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import safetensors

from uniopsd.errors import UserError
from uniopsd.files import Record, as_record, read_json
from uniopsd.model.architecture import Architecture
from uniopsd.model.hub import source
from uniopsd.model.hub.adapters import Adapter, Read

logger = logging.getLogger(__name__)

INDEX = "model.safetensors.index.json"

_HEAD = "lm_head.weight"
_FLOATS = "F64", "F32", "F16", "BF16"
# Older releases of transformers stored these, which follow from the config.
_BUFFERS = re.compile(r"rotary_emb\.inv_freq$|\.attn\.(masked_)?bias$")


def _record(path: Path) -> Record:
    return as_record(read_json(path), str(path))


def _open(path: Path) -> Any:
    try:
        return safetensors.safe_open(path, "numpy")
    except (OSError, safetensors.SafetensorError) as error:
        raise UserError(f"Cannot read {path} ({error}). Fetch it again.") from None


def _read(path: Path, name: str) -> np.ndarray:
    if name not in (file := _open(path)).keys():  # noqa: SIM118
        raise UserError(f"{path} lacks the tensor {name}. Fetch the model again.")
    if (kind := file.get_slice(name).get_dtype()) not in _FLOATS:
        raise UserError(f"{name} in {path} is of type {kind}. Use a model that is not quantised.")
    return file.get_tensor(name)


def _in_file(path: Path) -> dict[str, Read]:
    if not path.exists():
        raise UserError(
            f"{path.parent} has no {path.name}. Pickled weights are never read: "
            "load the model in transformers, and save it with save_pretrained."
        )
    if path.suffix == ".json":
        files = _record(path).get("weight_map", dict, "an object")
        return {name: functools.partial(_read, path.parent / x, name) for name, x in files.items()}
    return {name: functools.partial(_read, path, name) for name in _open(path).keys()}  # noqa: SIM118


def _weights_file(base: Path) -> Path:
    if named := _record(base / "config.json").data.get("transformers_weights"):
        return base / Path(named).name
    whole = base / "model.safetensors"
    return base / INDEX if (base / INDEX).exists() and not whole.exists() else whole


def _embedding(architecture: Architecture) -> str:
    return (
        "transformer.wte.weight" if architecture.family == "gpt2" else "model.embed_tokens.weight"
    )


class Tensors:
    def __init__(self, folder: Path, architecture: Architecture) -> None:
        self.base, self.architecture = source.base_of(folder, weights=True), architecture
        self._stored = _in_file(_weights_file(self.base))
        self._unused, self.adapter = set(self._stored), None
        if (folder / source.ADAPTER_CONFIG).exists():
            tensors = _in_file(folder / "adapter_model.safetensors")
            self.adapter = Adapter(_record(folder / source.ADAPTER_CONFIG), tensors)
        config = _record(self.base / "config.json").data
        shared = config.get("tie_word_embeddings", architecture.family == "gpt2")
        self._tied = [_embedding(architecture), _HEAD] * bool(shared)

    def _stored_as(self, name: str) -> str | None:
        """A model that was saved without its head has no prefix on its names."""
        names = [name, *(self._tied if name in self._tied else ())]
        forms = (form for x in names for form in (x, x.partition(".")[2]))
        return next((form for form in forms if form in self._stored), None)

    def read(self, name: str) -> np.ndarray:
        if (stored := self._stored_as(name)) is None:
            raise UserError(f"{self.base} lacks the tensor {name}. Fetch the model again.")
        self._unused.discard(stored)
        inputs_first = self.architecture.family == "gpt2" and name != _HEAD
        x = self._stored[stored]()
        return self.adapter.applied(name, x, inputs_first) if self.adapter else x

    def has_own_head(self) -> bool:
        pair = _embedding(self.architecture), _HEAD
        adapted = self.adapter and any(self.adapter.touches(x.rpartition(".")[0]) for x in pair)
        if self._stored_as(pair[0]) == self._stored_as(pair[1]) and not adapted:
            return False
        embedding, head = (self.read(name).astype(jnp.float32) for name in pair)
        return not np.array_equal(embedding, head)

    def point_out_unused(self) -> None:
        """Call this once the model has all its weights."""
        if self.architecture.tied:
            self.has_own_head()  # It reads a stored copy, which so counts as used.
        if self.adapter:
            self.adapter.check_used()
        if unused := sorted(x for x in self._unused if not _BUFFERS.search(x)):
            logger.warning(
                "%s holds %d tensors that its config.json gives no part in the model, such as %s. "
                "They are ignored, as in transformers.",
                self.base,
                len(unused),
                ", ".join(unused[:3]),
            )


def has_own_head(folder: Path, architecture: Architecture) -> bool:
    """False until the weights are there."""
    needed = [_weights_file(source.base_of(folder))]
    needed += [folder / "adapter_model.safetensors"] * (folder / source.ADAPTER_CONFIG).exists()
    if needed[0].suffix == ".json" and needed[0].exists():
        shards = _record(needed[0]).get("weight_map", dict, "an object").values()
        needed += [needed[0].with_name(name) for name in set(shards)]
    return all(map(Path.exists, needed)) and Tensors(folder, architecture).has_own_head()
