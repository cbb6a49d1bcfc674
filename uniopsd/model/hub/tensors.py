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
from uniopsd.model.families import family_named, read_architecture
from uniopsd.model.hub import source
from uniopsd.model.hub.adapters import Adapter, Read

logger = logging.getLogger(__name__)

INDEX = "model.safetensors.index.json"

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
    file = _open(path)
    if name not in file.keys():  # noqa: SIM118
        raise UserError(f"{path} lacks the tensor {name}. Fetch the model again.")
    kind = file.get_slice(name).get_dtype()
    if kind not in _FLOATS:
        raise UserError(f"{name} in {path} is of type {kind}. Use a model that is not quantised.")
    return file.get_tensor(name)


def _in_file(path: Path) -> dict[str, Read]:
    """A reader for each tensor of a safetensors file, or of an index of several."""
    if not path.exists():
        raise UserError(
            f"{path.parent} has no {path.name}. Pickled weights are never read: "
            "load the model in transformers, and save it with save_pretrained."
        )
    if path.suffix == ".json":
        files = _record(path).get("weight_map", dict, "an object")
        return {
            name: functools.partial(_read, path.parent / file, name) for name, file in files.items()
        }
    return {name: functools.partial(_read, path, name) for name in _open(path).keys()}  # noqa: SIM118


def _weights_file(base: Path) -> Path:
    if named := _record(base / "config.json").data.get("transformers_weights"):
        return base / Path(named).name
    whole = base / "model.safetensors"
    return base / INDEX if (base / INDEX).exists() and not whole.exists() else whole


class Tensors:
    """Reads a folder's tensors, with its adapter applied, and notes which were never asked for."""

    def __init__(self, folder: Path, architecture: Architecture) -> None:
        self.base = source.base_of(folder, weights=True)
        self.architecture = architecture
        self.family = family_named(architecture.family)
        self._stored = {
            text_name: read
            for name, read in _in_file(_weights_file(self.base)).items()
            if (text_name := self.family.text_name(name))
        }
        self._unused = set(self._stored)
        self.adapter: Adapter | None = None
        if (folder / source.ADAPTER_CONFIG).exists():
            tensors = _in_file(folder / "adapter_model.safetensors")
            config = _record(folder / source.ADAPTER_CONFIG)
            self.adapter = Adapter(config, tensors, self.family.text_name)
        self._embedding = self.family.tensor_name("embed")
        self._head = self.family.tensor_name("head")
        said_tied = read_architecture(_record(self.base / "config.json")).tied
        self._tied = [self._embedding, self._head] if said_tied else []

    def _stored_as(self, name: str) -> str | None:
        """The name under which a tensor, or one that is tied to it, is stored."""
        candidates = [name, *self._tied] if name in self._tied else [name]
        for candidate in candidates:
            # A model that was saved without its head has no prefix on its names.
            for form in (candidate, candidate.partition(".")[2]):
                if form in self._stored:
                    return form
        return None

    def read(self, name: str) -> np.ndarray:
        stored = self._stored_as(name)
        if stored is None:
            raise UserError(f"{self.base} lacks the tensor {name}. Fetch the model again.")
        self._unused.discard(stored)
        inputs_first = self.family.inputs_first and name != self._head
        tensor = self._stored[stored]()
        return self.adapter.applied(name, tensor, inputs_first) if self.adapter else tensor

    def has_own_head(self) -> bool:
        """Whether the output head differs from the embedding."""
        names = self._embedding, self._head
        modules = [name.removesuffix(".weight") for name in names]
        adapted = self.adapter is not None and any(map(self.adapter.touches, modules))
        if self._stored_as(names[0]) == self._stored_as(names[1]) and not adapted:
            return False
        embedding, head = (self.read(name).astype(jnp.float32) for name in names)
        return not np.array_equal(embedding, head)

    def point_out_unused(self) -> None:
        """Warns of tensors that were never read. Call it once the model has all its weights."""
        if self.architecture.tied:
            self.has_own_head()  # It reads a stored copy, which so counts as used.
        if self.adapter:
            self.adapter.check_used()
        if unused := sorted(name for name in self._unused if not _BUFFERS.search(name)):
            logger.warning(
                "%s holds %d tensors that its config.json gives no part in the model, such as %s. "
                "They are ignored, as in transformers.",
                self.base,
                len(unused),
                ", ".join(unused[:3]),
            )


def has_own_head(folder: Path, architecture: Architecture) -> bool:
    """Whether a folder's output head differs from its embedding; False until it has weights."""
    weights_file = _weights_file(source.base_of(folder))
    needed = [weights_file]
    if (folder / source.ADAPTER_CONFIG).exists():
        needed.append(folder / "adapter_model.safetensors")
    if weights_file.suffix == ".json" and weights_file.exists():
        shards = _record(weights_file).get("weight_map", dict, "an object").values()
        needed += [weights_file.with_name(name) for name in set(shards)]
    return all(map(Path.exists, needed)) and Tensors(folder, architecture).has_own_head()
