"""Folders of random weights in the released models' shapes."""

import json
import math
import shutil
import zlib
from pathlib import Path
from typing import Any

import filelock
import jax.numpy as jnp
import numpy as np

from benchmarks.gpu.episodes import HAS_RECORDINGS
from benchmarks.gpu.job import Job
from tests.data import DATA
from uniopsd.model.families import read_architecture
from uniopsd.model.hub.description import read_model_config
from uniopsd.model.hub.source import model_folder
from uniopsd.model.hub.weights import save_weights

PAPERS_MODEL = "Qwen/Qwen2.5-3B-Instruct"
QWENS_TOKENS = 151665
TINY = {"num_hidden_layers": 2, "hidden_size": 32, "intermediate_size": 64}
TINY |= {"num_attention_heads": 4, "num_key_value_heads": 2}

_DEVIATION = 0.02
_DISTINCT_VALUES = 2**24 + 43  # A weight repeats them, since drawing three billion takes a minute.


def write_tokenizer(folder: Path, tokens: int) -> None:
    """The packaged tokenizer, filled up so that a random model seldom ends a response."""
    household = model_folder("builtin:household", weights=False)
    for name in ("tokenizer_config.json", "chat_template.jinja"):
        shutil.copyfile(household / name, folder / name)
    tokenizer = json.loads((household / "tokenizer.json").read_text())
    vocabulary = tokenizer["model"]["vocab"]
    vocabulary |= {f"Ġ{index}": index for index in range(len(vocabulary), tokens)}
    (folder / "tokenizer.json").write_text(json.dumps(tokenizer))


def _write_weights(folder: Path) -> None:
    architecture = read_architecture(read_model_config(str(folder)))
    shapes = architecture.shapes()
    values = np.random.default_rng(0).normal(0, _DEVIATION, _DISTINCT_VALUES).astype(jnp.bfloat16)

    def weight(name: str) -> np.ndarray:
        if name.endswith(".scale"):
            return np.ones(shapes[name], values.dtype)
        own = np.roll(values, zlib.crc32(name.encode()))
        return np.resize(own, math.prod(shapes[name])).reshape(shapes[name])

    save_weights(folder, architecture, weight, "bfloat16")


def random_qwen(job: Job, name: str = PAPERS_MODEL, **sizes: Any) -> Path:
    """A folder with that Qwen2.5's shapes, but for `sizes`. Parts share it."""
    folder = Path(job.scratch, name.partition("/")[2])
    with filelock.FileLock(f"{folder}.lock"):
        if folder.exists():
            return folder
        folder.mkdir()
        config = read_model_config(name).data | sizes | (TINY if job.tiny else {})
        config |= {"architectures": ["Qwen2ForCausalLM"], "dtype": "bfloat16"}
        (folder / "config.json").write_text(json.dumps(config))
        if HAS_RECORDINGS:
            for file in (DATA / "qwen2.5/tokenizer").iterdir():
                shutil.copyfile(file, folder / file.name)
        else:
            write_tokenizer(folder, QWENS_TOKENS)
        _write_weights(folder)
    return folder
