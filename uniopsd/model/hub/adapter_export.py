"""Writes our LoRA adapter as PEFT reads it."""

import json
import re
from pathlib import Path

import numpy as np
import safetensors.numpy
import scipy.linalg

from uniopsd.model.hub.weights import ReadWeight
from uniopsd.model.spec import ModelSpec

Factors = tuple[np.ndarray, np.ndarray]  # [input, rank] and [rank, output]

_IN_WHOLE = "model.language_model."  # where a multimodal model holds its text model


def _module(spec: ModelSpec, projection: str, layer: int) -> str:
    return spec.family.tensor_name(f"layers.{projection}.kernel", layer).removesuffix(".weight")


def _factors(spec: ModelSpec, read: ReadWeight) -> dict[str, Factors]:
    """Each adapted module's. Our n adapters on a fused matrix are one of n times the rank."""
    kernels = {f"layers.{name}.kernel": name for name in spec.adapted}
    factors = {}
    for kernel, projection in kernels.items():
        together = spec.family.stored_together(kernel, list(kernels))
        if kernel != together[0]:
            continue
        downs = [read(f"layers.{kernels[part]}.lora_a") for part in together]
        ups = [read(f"layers.{kernels[part]}.lora_b") for part in together]
        for place, layer in enumerate(spec.architecture.layers_with(kernel)):
            down = np.concatenate([stack[place] for stack in downs], axis=1)
            up = scipy.linalg.block_diag(*(stack[place] for stack in ups))
            factors[_module(spec, projection, layer)] = down, up
    return factors


def _ending(module: str, words: int) -> str:
    return ".".join(module.split(".")[-words:])


def _target_modules(spec: ModelSpec) -> list[str]:
    """The adapted modules' last words, with the word before where an unadapted one ends alike."""
    adapted = {_module(spec, name, 0) for name in spec.adapted}
    others = {_module(spec, name, 0) for name in spec.architecture.projections} - adapted
    taken = {_ending(module, 1) for module in others}
    return sorted({_ending(module, 2 if _ending(module, 1) in taken else 1) for module in adapted})


def save_adapter(
    folder: Path,
    spec: ModelSpec,
    read: ReadWeight,
    base: str,
    revision: str | None,
    multimodal_base: bool = False,
) -> None:
    """Writes the adapter for the model that `AutoModelForCausalLM` or vLLM makes of `base`."""
    factors = _factors(spec, read)
    targets: list[str] | str = _target_modules(spec)
    wrapper = spec.family.wrapper
    if multimodal_base and wrapper:
        in_whole = {_IN_WHOLE + name.removeprefix("model."): each for name, each in factors.items()}
        if wrapper.adapter_prefix == _IN_WHOLE:
            factors = in_whole
            # The vision tower has modules of the same names.
            targets = rf"{re.escape(_IN_WHOLE)}.*\.({'|'.join(targets)})"
        else:
            # transformers loads the text model alone, and vLLM the whole. Each passes over the
            # other's names in silence, so the file holds both.
            factors |= in_whole

    tensors = {}
    fused = {}  # how many of our adapters a module holds, where that is several
    for module, (down, up) in factors.items():
        tensors[f"base_model.model.{module}.lora_A.weight"] = np.array(down.T, order="C")
        tensors[f"base_model.model.{module}.lora_B.weight"] = np.array(up.T, order="C")
        if len(up) > spec.lora_rank:
            fused[_ending(module, 1)] = len(up) // spec.lora_rank
    safetensors.numpy.save_file(tensors, folder / "adapter_model.safetensors", {"format": "pt"})
    config = {
        "peft_type": "LORA",
        "task_type": "CAUSAL_LM",
        "base_model_name_or_path": base,
        "revision": revision,
        "r": spec.lora_rank,
        "lora_alpha": spec.lora_alpha,
        "target_modules": targets,
        "fan_in_fan_out": spec.family.inputs_first,
        "rank_pattern": {name: parts * spec.lora_rank for name, parts in fused.items()},
        "alpha_pattern": {name: parts * spec.lora_alpha for name, parts in fused.items()},
    }
    (folder / "adapter_config.json").write_text(json.dumps(config, indent=2))
