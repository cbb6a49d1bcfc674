"""Settles how a model runs on a mesh, and checks that it can, before anything slow happens."""

import dataclasses

from jax.sharding import Mesh

from uniopsd.cluster import hosts, memory
from uniopsd.cluster.cpu import cpu_tuning
from uniopsd.cluster.kernel_choice import choose_kernel, with_sound_kernel
from uniopsd.config import Config
from uniopsd.model.architecture import Architecture, read_architecture
from uniopsd.model.hub.description import read_model_config
from uniopsd.model.packing import batch_layout
from uniopsd.model.sharding import check_tensor_axis
from uniopsd.model.spec import ModelSpec
from uniopsd.progress import say

_MOST_UNROLLED_LAYERS = 8


def model_spec(
    config: Config, architecture: Architecture, mesh: Mesh, device_bytes: int | None = None
) -> ModelSpec:
    """Settles every `auto` for the mesh's hardware."""
    check_tensor_axis(architecture, mesh)
    model, platform = config.model, mesh.devices.flat[0].platform
    shallow = platform == "cpu" and architecture.layers <= _MOST_UNROLLED_LAYERS
    automatic_dtype = "float32" if platform == "cpu" else "bfloat16"
    dtype = automatic_dtype if model.dtype == "auto" else model.dtype
    spec = ModelSpec(
        architecture,
        mesh,
        real_tokens=architecture.vocab,
        dtype=dtype,
        attention=choose_kernel(model.attention, platform, dtype, architecture.head_dim),
        unroll=shallow if model.layers == "auto" else model.layers == "unroll",
        lora_rank=model.lora_rank,
        lora_alpha=model.lora_alpha,
        head_tokens=config.batch.head_tokens,
    )
    if platform == "cpu":
        spec = dataclasses.replace(spec, tuning=cpu_tuning(config, spec))
    row = config.rollout.max_prompt_tokens + config.rollout.max_response_tokens
    layout = batch_layout(config, spec, row + config.teacher.max_prefix_tokens)
    lanes, width = layout.shapes(row - 1)[-1]
    needed = memory.weight_bytes(spec, training=True) + memory.activation_bytes(spec, lanes * width)
    tight = needed > 0.6 * (device_bytes or memory.device_memory(spec))
    return dataclasses.replace(
        spec, remat=tight if model.remat == "auto" else model.remat == "always"
    )


def checked_spec(config: Config, name: str, mesh: Mesh, training: bool) -> ModelSpec:
    """The spec of the model called `name`, if it exists, is supported and can fit."""

    def checked() -> ModelSpec:
        spec = model_spec(config, read_architecture(read_model_config(name)), mesh)
        memory.check_memory(spec, config.model.name, training)
        return spec

    return with_sound_kernel(hosts.on_each(checked))


def _count(parameters: int) -> str:
    return f"{parameters / 1e9:.3g}B" if parameters > 999e6 else f"{parameters / 1e6:.3g}M"


def announce(config: Config, spec: ModelSpec, name: str) -> None:
    """One line on what is about to be trained, and where."""
    size = f"{_count(spec.architecture.parameters)} parameters"
    if spec.lora_rank:
        size += f" and an adapter of {_count(spec.trained_parameters)}"
    devices = f"{spec.mesh.size} x {spec.mesh.devices.flat[0].device_kind}"
    gigabytes = memory.expected_bytes(config, spec) / 1e9
    needs = f"should take about {gigabytes:.1f} GB per device"
    say(f"{devices}, {spec.dtype}: {name} has {size}, and {needs}.")
