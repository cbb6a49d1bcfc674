"""Reads and writes Hugging Face safetensors, one tensor at a time."""

import functools
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import safetensors.numpy

from uniopsd.errors import UserError
from uniopsd.model.architecture import Architecture
from uniopsd.model.hub.tensors import INDEX, Tensors
from uniopsd.model.sharding import weight_sharding
from uniopsd.model.spec import ModelSpec
from uniopsd.records import Weights

_SHARD_BYTES = 2**30
_LLAMA_NAMES = {
    "embed": "embed_tokens",
    "norm": "norm",
    "layers.attention_norm": "layers.{}.input_layernorm",
    "layers.mlp_norm": "layers.{}.post_attention_layernorm",
    **{f"layers.{x}": f"layers.{{}}.self_attn.{x}_proj" for x in "qkvo"},
    **{f"layers.{x}_norm": f"layers.{{}}.self_attn.{x}_norm" for x in "qk"},
    **{f"layers.{x}": f"layers.{{}}.mlp.{x}_proj" for x in ("gate", "up", "down")},
}
_GPT2_NAMES = {
    "embed": "wte",
    "positions": "wpe",
    "norm": "ln_f",
    "layers.attention_norm": "h.{}.ln_1",
    "layers.mlp_norm": "h.{}.ln_2",
    **{f"layers.{x}": "h.{}.attn.c_attn" for x in "qkv"},
    "layers.o": "h.{}.attn.c_proj",
    "layers.up": "h.{}.mlp.c_fc",
    "layers.down": "h.{}.mlp.c_proj",
}

ReadWeight = Callable[[str], np.ndarray]  # gives a whole weight by our name


def _module(architecture: Architecture, name: str, layer: int) -> str:
    module = name.rpartition(".")[0] or name
    if module == "head":
        return "lm_head"
    if architecture.family == "gpt2":
        return "transformer." + _GPT2_NAMES[module].format(layer)
    return "model." + _LLAMA_NAMES[module].format(layer)


def _tensor_name(architecture: Architecture, name: str, layer: int) -> str:
    return _module(architecture, name, layer) + (".bias" if name.endswith(".bias") else ".weight")


def _fused_part(architecture: Architecture, name: str) -> int | None:
    """GPT-2 stores q, k and v side by side. Which third of its tensor is this weight?"""
    parts = ("layers.q", "layers.k", "layers.v") if architecture.family == "gpt2" else ()
    module = name.rpartition(".")[0]
    return parts.index(module) if module in parts else None


def _reoriented(architecture: Architecture, name: str, x: np.ndarray) -> np.ndarray:
    """Kernels are [input, output] here and in GPT-2, and the other way round in the rest."""
    return x.T if name.endswith(".kernel") and architecture.family != "gpt2" else x


def _weight(tensors: Tensors, name: str, layer: int, shape: tuple[int, ...]) -> np.ndarray:
    architecture = tensors.architecture
    x = _reoriented(
        architecture, name, tensors.read(full := _tensor_name(architecture, name, layer))
    )
    if (part := _fused_part(architecture, name)) is not None:
        x = np.array_split(x, 3, axis=-1)[part]
    if x.shape != shape:
        raise UserError(
            f"{full} in {tensors.base} has shape {x.shape} where config.json implies {shape}. "
            "Use the config that belongs to these weights."
        )
    return x


@functools.partial(jax.jit, static_argnums=3, donate_argnums=0)
def _with_layer(stack: jax.Array, layer: int, x: jax.Array, sharding: Any) -> jax.Array:
    stack = jax.lax.dynamic_update_index_in_dim(stack, x, layer, 0)
    return jax.lax.with_sharding_constraint(stack, sharding)


def load_weights(folder: Path, spec: ModelSpec, dtype: str = "float32") -> Weights:
    """The folder's weights on the mesh. The host holds one layer's tensor at a time."""
    tensors, weights = Tensors(folder, spec.architecture), {}

    def placed(name: str, layer: int, shape: tuple[int, ...]) -> jax.Array:
        x, sharding = _weight(tensors, name, layer, shape), weight_sharding(name, shape, spec.mesh)
        return jax.make_array_from_callback(
            shape, sharding, lambda i: x[i].astype(jnp.dtype(dtype))
        )

    for name, like in spec.abstract_base(dtype).items():
        if not name.startswith("layers."):
            weights[name] = placed(name, 0, like.shape)
            continue
        stack = jnp.zeros(like.shape, dtype, device=like.sharding)
        for layer in range(like.shape[0]):
            x = placed(name, layer, like.shape[1:])
            stack = _with_layer(stack, layer, x, like.sharding).block_until_ready()
        weights[name] = stack
    tensors.point_out_unused()
    return weights


def _named_tensors(
    architecture: Architecture, read: ReadWeight
) -> Iterator[tuple[str, np.ndarray]]:
    for name in architecture.shapes():
        if part := _fused_part(architecture, name):
            continue
        x = read(name)
        if part == 0:
            x = np.concatenate([x, *(read(name.replace(".q.", f".{y}.")) for y in "kv")], -1)
        for layer, tensor in enumerate(x if name.startswith("layers.") else [x]):
            yield _tensor_name(architecture, name, layer), _reoriented(architecture, name, tensor)


def save_weights(folder: Path, architecture: Architecture, read: ReadWeight, dtype: str) -> None:
    """Writes safetensors in shards, so that the whole model is never in memory."""
    shards: list[list[str]] = []
    pending: dict[str, np.ndarray] = {}

    def flush() -> None:
        safetensors.numpy.save_file(pending, folder / f"{len(shards)}.part", {"format": "pt"})
        shards.append(list(pending))
        pending.clear()

    total = 0
    for name, tensor in _named_tensors(architecture, read):
        if sum(x.nbytes for x in pending.values()) >= _SHARD_BYTES:
            flush()
        pending[name] = np.array(tensor, jnp.dtype(dtype), order="C")
        total += pending[name].nbytes
    flush()
    files = [f"model-{i + 1:05}-of-{len(shards):05}.safetensors" for i in range(len(shards))]
    for i, file in enumerate(files if len(files) > 1 else ["model.safetensors"]):
        (folder / f"{i}.part").rename(folder / file)
    if len(files) > 1:
        where = {name: file for file, names in zip(files, shards, strict=True) for name in names}
        index = {"metadata": {"total_size": total}, "weight_map": where}
        (folder / INDEX).write_text(json.dumps(index, indent=2))


def merged(spec: ModelSpec, base: ReadWeight, adapter: ReadWeight) -> ReadWeight:
    """Reads the base weights with the adapter added."""

    def read(name: str) -> np.ndarray:
        x = np.array(base(name), np.float32)
        if name.endswith(".kernel"):
            a, b = (adapter(name.replace("kernel", f"lora_{part}")) for part in "ab")
            for layer in range(len(x)):
                x[layer] += spec.lora_scale * a[layer] @ b[layer]
        return x

    return read


def save_adapter(
    folder: Path, spec: ModelSpec, read: ReadWeight, base: str, revision: str | None
) -> None:
    """Writes the adapter as PEFT reads it."""
    architecture, gpt2 = spec.architecture, spec.architecture.family == "gpt2"
    parts: dict[str, list[tuple[np.ndarray, np.ndarray]]] = {}
    for name in architecture.projections:
        pairs = zip(read(f"layers.{name}.lora_a"), read(f"layers.{name}.lora_b"), strict=True)
        for layer, pair in enumerate(pairs):
            parts.setdefault(_module(architecture, f"layers.{name}.kernel", layer), []).append(pair)
    tensors = {}
    for module, adapters in parts.items():
        # Three adapters on GPT-2's fused projection are one of three times the rank.
        a = np.concatenate([a for a, _ in adapters], axis=1)
        b = jax.scipy.linalg.block_diag(*(b for _, b in adapters))
        for part, x in (("A", a), ("B", b)):
            tensors[f"base_model.model.{module}.lora_{part}.weight"] = np.array(x.T, order="C")
    safetensors.numpy.save_file(tensors, folder / "adapter_model.safetensors", {"format": "pt"})
    config = {
        "peft_type": "LORA",
        "task_type": "CAUSAL_LM",
        "base_model_name_or_path": base,
        "revision": revision,
        "r": spec.lora_rank,
        "lora_alpha": spec.lora_alpha,
        "target_modules": sorted({module.rpartition(".")[2] for module in parts}),
        "fan_in_fan_out": gpt2,
        "rank_pattern": {"c_attn": 3 * spec.lora_rank} if gpt2 else {},
        "alpha_pattern": {"c_attn": 3 * spec.lora_alpha} if gpt2 else {},
    }
    (folder / "adapter_config.json").write_text(json.dumps(config, indent=2))
