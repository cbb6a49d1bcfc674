"""From a config to a model on the mesh, with the cheap checks before the slow steps."""

import dataclasses
import os
from pathlib import Path

import jax
import numpy as np
from jax.sharding import Mesh

from uniopsd.config import Config
from uniopsd.errors import UserError
from uniopsd.files import cache_dir
from uniopsd.model import source
from uniopsd.model.architecture import Architecture, read_architecture
from uniopsd.model.huggingface import load_weights
from uniopsd.model.sharding import check_tensor_axis, make_mesh
from uniopsd.model.spec import ModelSpec, Weights, new_weights
from uniopsd.rollout.chat import Chat, token_limits
from uniopsd.rollout.policy import Policy
from uniopsd.run import hosts, memory

_KERNELS = {"gpu": "pallas", "tpu": "splash"}
_MOST_UNROLLED_LAYERS = 8


def start_jax(config: Config) -> Mesh:
    """Sets JAX up, joins the other hosts and returns the mesh."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_MEM_FRACTION", "0.92")
    if not jax.config.jax_compilation_cache_dir:
        jax.config.update("jax_compilation_cache_dir", str(cache_dir() / "compiled"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    hosts.join(config.mesh)
    return make_mesh(config.mesh.fsdp, config.mesh.tensor)


def model_spec(
    config: Config, architecture: Architecture, mesh: Mesh, device_bytes: int | None = None
) -> ModelSpec:
    """Settles every `auto` for the mesh's hardware."""
    check_tensor_axis(architecture, mesh)
    model, platform = config.model, mesh.devices.flat[0].platform
    shallow = platform == "cpu" and architecture.layers <= _MOST_UNROLLED_LAYERS
    automatic_dtype = "float32" if platform == "cpu" else "bfloat16"
    spec = ModelSpec(
        architecture,
        mesh,
        real_tokens=architecture.vocab,
        dtype=automatic_dtype if model.dtype == "auto" else model.dtype,
        attention=_KERNELS.get(platform, "xla") if model.attention == "auto" else model.attention,
        unroll=shallow if model.layers == "auto" else model.layers == "unroll",
        lora_rank=model.lora_rank,
        lora_alpha=model.lora_alpha,
        head_tokens=config.batch.head_tokens,
    )
    tokens = config.rollout.max_prompt_tokens + config.rollout.max_response_tokens
    needed = memory.weight_bytes(spec, training=True)
    needed += memory.activation_bytes(spec, max(config.batch.tokens, tokens))
    tight = needed > 0.6 * (device_bytes or memory.device_memory(spec))
    return dataclasses.replace(
        spec, remat=tight if model.remat == "auto" else model.remat == "always"
    )


def checked_spec(config: Config, name: str, mesh: Mesh, training: bool) -> ModelSpec:
    """The spec of the model called `name`, if it exists, is supported and can fit."""
    spec = model_spec(config, read_architecture(source.read_model_config(name)), mesh)
    memory.check_memory(spec, config.model.name, training)
    return spec


def open_policy(config: Config, spec: ModelSpec, folder: Path) -> Policy:
    """Adds the tokenizer that lies in `folder`."""
    tokenizer, architecture = source.load_tokenizer(folder), spec.architecture
    # Neither may change what the model sees.
    tokenizer.backend_tokenizer.no_truncation()
    tokenizer.backend_tokenizer.no_padding()
    if len(tokenizer) > architecture.vocab:
        raise UserError(
            f"The tokenizer in {folder} has {len(tokenizer)} tokens and the model only "
            f"{architecture.vocab}. Use the tokenizer that belongs to the model."
        )
    limits = token_limits(config, architecture.positions)
    chat = Chat(tokenizer, source.end_tokens(folder, tokenizer), limits)
    return Policy(config, dataclasses.replace(spec, real_tokens=len(tokenizer)), chat)


def starting_weights(config: Config, spec: ModelSpec) -> tuple[Weights, Weights]:
    """The weights to train and, under LoRA, the frozen base that they adapt."""
    folder = source.model_folder(config.model.name, weights=True)
    if spec.lora_rank:
        return new_weights(spec, np.uint32(config.seed)), load_weights(folder, spec, spec.dtype)
    return load_weights(folder, spec), {}
