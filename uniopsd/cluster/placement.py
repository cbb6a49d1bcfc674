"""Settles how a model runs on a mesh, and checks that it can, before anything slow happens."""

import dataclasses

import jax
from jax.sharding import Mesh

from uniopsd.cluster import cuda, hosts, memory, sizes
from uniopsd.cluster.cpu import cpu_backend
from uniopsd.cluster.kernel_choice import choose_kernel, with_sound_kernel
from uniopsd.config import Config
from uniopsd.console.progress import say
from uniopsd.errors import UserError
from uniopsd.model.architecture import Architecture
from uniopsd.model.families import read_architecture
from uniopsd.model.hub.description import read_model_config
from uniopsd.model.sharding import TENSOR
from uniopsd.model.spec import ModelSpec

_MOST_UNROLLED_LAYERS = 8


def _compute_dtype(asked: str, device: jax.Device) -> str:
    """What `model.dtype` stands for. Float16 is no choice, since we do not scale the loss."""
    lacks_bfloat16 = cuda.lacks_bfloat16(device)
    if lacks_bfloat16:
        cuda.warn_of_no_bfloat16(device.device_kind, asked)
    if asked != "auto":
        return asked
    return "float32" if device.platform == "cpu" or lacks_bfloat16 else "bfloat16"


def check_tensor_axis(architecture: Architecture, mesh: Mesh) -> None:
    tensor = mesh.shape[TENSOR]
    if architecture.largest_tensor_axis % tensor:
        counts = " and ".join(f"{count} {what}" for what, count in architecture.divided.items())
        raise UserError(
            f"mesh.tensor={tensor} must divide the model's {counts}. Lower it, and raise mesh.fsdp "
            "instead."
        )


def _on_hardware(config: Config, architecture: Architecture, mesh: Mesh) -> ModelSpec:
    """The type, the kernels and the back end that suit the mesh's devices."""
    check_tensor_axis(architecture, mesh)
    model = config.model
    # Another host's device would not tell its compute capability.
    own_devices = [each for each in mesh.devices.flat if each.process_index == jax.process_index()]
    device = own_devices[0] if own_devices else mesh.devices.flat[0]
    on_cpu = device.platform == "cpu"

    dtype = _compute_dtype(model.dtype, device)
    hardware = device.platform, cuda.capability(device), dtype, architecture.head_dim
    unroll = model.layers == "unroll"
    if model.layers == "auto":
        unroll = on_cpu and architecture.layers <= _MOST_UNROLLED_LAYERS
    spec = ModelSpec(
        architecture,
        mesh,
        real_tokens=architecture.vocab,
        dtype=dtype,
        attention=choose_kernel("attention", model.attention, *hardware),
        decode_attention=choose_kernel("decode_attention", model.decode_attention, *hardware),
        unroll=unroll,
        lora_rank=model.lora_rank,
        lora_alpha=model.lora_alpha,
        lora_targets=model.lora_target_names,
    )
    if on_cpu and config.batch.backend == "auto":
        spec = dataclasses.replace(spec, backend=cpu_backend(spec))
    head_tokens = config.batch.head_tokens or spec.backend.head_tokens
    return dataclasses.replace(spec, head_tokens=head_tokens)


def model_spec(
    config: Config,
    architecture: Architecture,
    mesh: Mesh,
    device_bytes: int | None = None,
    teacher: ModelSpec | None = None,
) -> ModelSpec:
    """How the model will run on the mesh's hardware, beside any second model that teaches it."""
    spec = _on_hardware(config, architecture, mesh)
    device_bytes = device_bytes or memory.device_memory(spec)
    return sizes.fitted(config, spec, device_bytes - memory.frozen_bytes(teacher))


def frozen_spec(config: Config, architecture: Architecture, mesh: Mesh) -> ModelSpec:
    """How a model will run that only scores."""
    model = dataclasses.replace(config.model, lora_rank=0, lora_targets="")
    return _on_hardware(dataclasses.replace(config, model=model), architecture, mesh)


def checked_spec(
    config: Config, name: str, mesh: Mesh, training: bool, teacher: ModelSpec | None = None
) -> ModelSpec:
    """The spec of the model called `name`, if it exists, is supported and can fit."""
    if config.model.lora_target_names and not config.model.lora_rank:
        raise UserError("model.lora_targets needs an adapter. Set model.lora_rank, or remove it.")

    def checked() -> ModelSpec:
        architecture = read_architecture(read_model_config(name))
        spec = model_spec(config, architecture, mesh, teacher=teacher)
        memory.check_memory(spec, config.model.name, training, teacher)
        return spec

    return with_sound_kernel(hosts.on_each(checked))


def _count(parameters: int) -> str:
    return f"{parameters / 1e9:.3g}B" if parameters > 999e6 else f"{parameters / 1e6:.3g}M"


def announce(config: Config, spec: ModelSpec, name: str, teacher: ModelSpec | None = None) -> None:
    """Prints one line on what is about to be trained, and where."""
    size = f"{_count(spec.architecture.parameters)} parameters"
    if spec.lora_rank:
        size += f" and an adapter of {_count(spec.trained_parameters)}"
    devices = f"{spec.mesh.size} x {spec.mesh.devices.flat[0].device_kind}"
    gigabytes = (memory.expected_bytes(config, spec) + memory.frozen_bytes(teacher)) / 1e9
    needs = f"should take about {gigabytes:.1f} GB per device"
    if teacher:
        needs += f" with its teacher of {_count(teacher.architecture.parameters)}"
    say(f"{devices}, {spec.dtype}: {name} has {size}, and {needs}.")
