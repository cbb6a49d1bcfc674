"""From a config to a model on the mesh, with the cheap checks before the slow steps."""

import dataclasses
import functools
import importlib.util
import logging
import math
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from uniopsd import progress
from uniopsd.config import Config
from uniopsd.errors import UserError
from uniopsd.files import cache_dir
from uniopsd.model import allocator, source, tuning
from uniopsd.model.architecture import Architecture, read_architecture
from uniopsd.model.huggingface import load_weights
from uniopsd.model.sharding import check_tensor_axis, make_mesh
from uniopsd.model.spec import ModelSpec, Weights, new_weights
from uniopsd.rollout.chat import Chat, Limits, token_limits
from uniopsd.rollout.policy import Policy, batch_layout
from uniopsd.run import hosts, memory

logger = logging.getLogger(__name__)

_COMPILE_EVENT = "/jax/core/compile/backend_compile_duration"
_KERNELS = {"gpu": "pallas", "tpu": "splash"}
_PLUGINS = "jax_plugins", "libtpu"
_MOST_UNROLLED_LAYERS = 8


@functools.cache
def _show_compilation() -> None:
    def listener(act: Any) -> Any:
        def listen(event: str, value: float, fun_name: str = "", **_: Any) -> None:
            if event == _COMPILE_EVENT:
                act(f"Compiling {fun_name.removeprefix('jit(').removesuffix(')')}")

        return listen

    jax.monitoring.register_scalar_listener(listener(progress.begin))
    jax.monitoring.register_event_duration_secs_listener(listener(progress.end))


def start_jax(config: Config) -> Mesh:
    """Sets JAX up, joins the other hosts and returns the mesh."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_MEM_FRACTION", str(memory.GPU_SHARE))
    # This must precede JAX's threads, so it cannot ask JAX whether the buffers are the host's.
    if jax.config.values["jax_platforms"] == "cpu" or not any(
        map(importlib.util.find_spec, _PLUGINS)
    ):
        allocator.reuse_freed_memory()
    if not jax.config.values["jax_compilation_cache_dir"]:
        jax.config.update("jax_compilation_cache_dir", str(cache_dir() / "compiled"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    hosts.join(config.mesh)
    _show_compilation()
    if not hosts.is_leader():
        progress.hide()
    return make_mesh(config.mesh.fsdp, config.mesh.tensor)


def model_spec(
    config: Config, architecture: Architecture, mesh: Mesh, device_bytes: int | None = None
) -> ModelSpec:
    """Settles every `auto` for the mesh's hardware."""
    check_tensor_axis(architecture, mesh)
    model, platform = config.model, mesh.devices.flat[0].platform
    if model.attention in _KERNELS.values() and _KERNELS.get(platform) not in (
        None,
        model.attention,
    ):
        raise UserError(
            f"model.attention={model.attention} cannot run on a {platform.upper()}. Set it to auto."
        )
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
    spec = dataclasses.replace(spec, streams=tuning.streams_for(config, spec))
    rollout, prefix = config.rollout, config.teacher.max_prefix_tokens
    limits = Limits(rollout.max_prompt_tokens, rollout.max_response_tokens, prefix)
    lanes, width = batch_layout(config, spec, limits).shapes(limits.prompt + limits.response - 1)[
        -1
    ]
    needed = memory.weight_bytes(spec, training=True) + tuning.activation_bytes(spec, lanes * width)
    tight = needed > 0.6 * (device_bytes or memory.device_memory(spec))
    return dataclasses.replace(
        spec, remat=tight if model.remat == "auto" else model.remat == "always"
    )


def checked_spec(config: Config, name: str, mesh: Mesh, training: bool) -> ModelSpec:
    """The spec of the model called `name`, if it exists, is supported and can fit."""
    spec = model_spec(config, read_architecture(source.read_model_config(name)), mesh)
    memory.check_memory(spec, config.model.name, training)
    return spec


def announce(config: Config, spec: ModelSpec, name: str) -> None:
    """One line on what is about to be trained, and where."""
    trained = sum(math.prod(x.shape) for x in spec.abstract_trained().values())
    size = f"{spec.architecture.parameters / 1e6:,.3g}M parameters".replace("e+03M", "B")
    if spec.lora_rank:
        size += f" and an adapter of {trained / 1e6:.3g}M"
    devices = f"{spec.mesh.size} x {spec.mesh.devices.flat[0].device_kind}"
    gigabytes = memory.expected_bytes(config, spec) / 1e9
    if hosts.is_leader():
        line = "%s, %s: %s has %s, and should take about %.1f GB per device."
        logger.info(line, devices, spec.dtype, name, size, gigabytes)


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


def starting_weights(folder: Path, spec: ModelSpec, seed: int) -> tuple[Weights, Weights]:
    """The weights to train and, under LoRA, the frozen base that they adapt."""
    if spec.lora_rank:
        return new_weights(spec, np.uint32(seed)), load_weights(folder, spec, spec.dtype)
    return load_weights(folder, spec), {}
