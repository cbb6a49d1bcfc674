"""Compiles a program for devices that are not there, and reads what it would need."""

import os
import re
from typing import Any

import jax
from jax.experimental.topologies import get_topology_desc

from uniopsd.cluster import memory
from uniopsd.cluster.variables import gpu_share
from uniopsd.console.progress import progress
from uniopsd.store import plan_cache
from uniopsd.tools.plan.costs import collectives, costs_of
from uniopsd.tools.plan.hardware import Chip, Hardware, tpu_slice
from uniopsd.tools.plan.hlo import Module
from uniopsd.tools.plan.programs import Program, device_bytes


def _gpu_target(chip: Chip) -> str:
    """XLA's `GpuTargetConfigProto`, as text."""
    gpu = chip.gpu
    assert gpu is not None
    major, minor = gpu.compute_capability
    return f"""
        platform_name: "CUDA" device_description_str: "NVIDIA {gpu.name}"
        gpu_device_info {{
            cuda_compute_capability {{ major: {major} minor: {minor} }}
            core_count: {gpu.cores} fpus_per_core: {gpu.fpus_per_core}
            clock_rate_ghz: {gpu.gigahertz}
            threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048
            shared_memory_per_block: 49152 shared_memory_per_core: {gpu.shared_memory}
            shared_memory_per_block_optin: {gpu.shared_memory - 1024}
            block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
            registers_per_core_limit: 65536 registers_per_block_limit: 65536
            device_memory_size: {chip.memory} memory_bandwidth: {chip.bandwidth:.0f}
            l2_cache_size: {gpu.l2_cache}
        }}"""


def devices(hardware: Hardware) -> list[Any]:
    """Devices to compile for. Only a process with `child_environment` may ask for accelerators."""
    chip = hardware.chip
    count = hardware.count
    if chip.platform == "cpu":
        return jax.devices("cpu")[:count]
    if chip.platform == "tpu":
        sides = "x".join(map(str, tpu_slice(hardware)))
        return get_topology_desc(f"{hardware.name}:{sides}", "tpu").devices[:count]
    target = {"target_config": _gpu_target(chip), "topology": f"1x1x{count}"}
    return get_topology_desc(hardware.name, "cuda", **target).devices


def usable_bytes(hardware: Hardware) -> int:
    """What JAX may use of one device."""
    chip = hardware.chip
    if chip.platform == "cpu":
        return memory.host_memory() // hardware.count
    return int(chip.memory * (gpu_share(os.environ) if chip.platform == "gpu" else 1))


def _bytes_that_did_not_fit(error: Exception) -> int | None:
    """The TPU's compiler refuses a program that cannot fit, and tells how much it would need."""
    match = re.search(r"RESOURCE_EXHAUSTED.*?(?i:hbm)\D*?(\d[\d.]*)([GT])", str(error))
    if not match:
        return None
    return int(float(match[1]) * {"G": 2**30, "T": 2**40}[match[2]])


def _compile(
    lowered: jax.stages.Lowered, argument_bytes: int, hardware: Hardware
) -> dict[str, Any]:
    try:
        compiled = lowered.compile()
    except jax.errors.JaxRuntimeError as error:
        needed = _bytes_that_did_not_fit(error)
        if needed is None:
            raise
        unknown = dict.fromkeys(("donated_bytes", "collectives", "costs"))
        return {"working_bytes": max(needed - argument_bytes, 0), **unknown}
    sizes: Any = compiled.memory_analysis()
    module = Module(compiled.as_text() or "")
    results = sizes.output_size_in_bytes - sizes.alias_size_in_bytes
    padding = max(sizes.argument_size_in_bytes - argument_bytes, 0)
    code = sizes.generated_code_size_in_bytes
    return {
        "working_bytes": sizes.temp_size_in_bytes + results + padding + code,
        "donated_bytes": sizes.alias_size_in_bytes,
        "collectives": collectives(module),
        "costs": vars(costs_of(module, hardware)) if hardware.chip.flops else None,
    }


def analyse(program: Program, hardware: Hardware) -> dict[str, Any]:
    """Compiles a program, and reads its working memory, donated bytes, collectives and costs.

    Results are kept under a hash of the program's text, so only what has changed compiles again.
    """
    lowered = program.function.lower(*program.arguments)
    flags = [os.environ.get(name) for name in ("XLA_FLAGS", "LIBTPU_INIT_ARGS")]
    identity = f"{jax.__version__, hardware, hardware.chip, flags}{lowered.as_text()}"
    if kept := plan_cache.read(identity):
        return kept
    with progress(f"Compiling {program.function.__name__} for {hardware}"):
        result = _compile(lowered, device_bytes(program.arguments), hardware)
    plan_cache.write(identity, result)
    return result
