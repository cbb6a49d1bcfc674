"""The hardware that `plan` knows, and how a compiler is made to target it without a device."""

import dataclasses
import importlib.metadata
import importlib.util
import math
import os
import re
import sys
from pathlib import Path
from typing import NamedTuple

from uniopsd.cluster.variables import advised
from uniopsd.errors import UserError

PLUGINS = Path(sys.prefix) / "plan-plugins"
_MOST_DEVICES = 1024
_FLAT_TPUS = {"v5e": "v5litepod", "v6e": "v6e"}  # with slices of two dimensions, and their names


class Gpu(NamedTuple):
    """What XLA must be told of a GPU, to compile for it without having one."""

    name: str
    compute_capability: tuple[int, int]
    cores: int
    fpus_per_core: int
    gigahertz: float
    shared_memory: int  # bytes in each core
    l2_cache: int  # bytes


@dataclasses.dataclass(frozen=True)
class Chip:
    """Figures from the makers' data sheets. Rates are per second."""

    platform: str
    memory: int
    flops: float = 0  # dense bfloat16
    bandwidth: float = 0
    link: float = 0  # bytes that one device can send to the others
    gpu: Gpu | None = None


_A100 = Gpu("A100-SXM4-80GB", (8, 0), 108, 64, 1.41, 167936, 41943040)
_A100_40GB = _A100._replace(name="A100-SXM4-40GB")
_H100 = Gpu("H100 80GB HBM3", (9, 0), 132, 128, 1.98, 233472, 52428800)
_H200 = _H100._replace(name="H200")
_RTX_4090 = Gpu("GeForce RTX 4090", (8, 9), 128, 128, 2.52, 102400, 75497472)
_L4 = Gpu("L4", (8, 9), 58, 128, 2.04, 102400, 50331648)
_L40S = Gpu("L40S", (8, 9), 142, 128, 2.52, 102400, 100663296)
_A10G = Gpu("A10G", (8, 6), 80, 128, 1.71, 102400, 6291456)
_PCIE = 32e9
CHIPS = {
    "a100-80gb": Chip("gpu", 85100068864, 312e12, 2039e9, 300e9, _A100),
    "a100-40gb": Chip("gpu", 42331013120, 312e12, 1555e9, 300e9, _A100_40GB),
    "h100": Chip("gpu", 84978434048, 989e12, 3352e9, 450e9, _H100),
    "h200": Chip("gpu", 150109880320, 989e12, 4800e9, 450e9, _H200),
    "rtx4090": Chip("gpu", 24564 * 2**20, 165e12, 1008e9, _PCIE, _RTX_4090),
    "l4": Chip("gpu", 23034 * 2**20, 121e12, 300e9, _PCIE, _L4),
    "a10g": Chip("gpu", 23028 * 2**20, 70e12, 600e9, _PCIE, _A10G),
    "l40s": Chip("gpu", 46068 * 2**20, 362e12, 864e9, _PCIE, _L40S),
    "v4": Chip("tpu", int(30.75 * 2**30), 275e12, 1200e9, 300e9),
    "v5e": Chip("tpu", int(15.75 * 2**30), 197e12, 819e9, 200e9),
    "v5p": Chip("tpu", 95 * 2**30, 459e12, 2765e9, 600e9),
    "v6e": Chip("tpu", int(31.25 * 2**30), 918e12, 1640e9, 400e9),
    "cpu": Chip("cpu", 0),
}


# Our name for each `device_kind` of JAX.
_KINDS = {"TPU v4": "v4", "TPU v5 lite": "v5e", "TPU v5": "v5p", "TPU v6 lite": "v6e"}
_KINDS |= {f"NVIDIA {chip.gpu.name}": name for name, chip in CHIPS.items() if chip.gpu}


def name_of(device_kind: str) -> str:
    """Our name for a chip, or an empty one if we do not know it."""
    return _KINDS.get(device_kind, "")


def chip_called(device_kind: str) -> Chip:
    """The chip with this `device_kind`. An unknown one has no rates."""
    return CHIPS[name_of(device_kind) or "cpu"]


@dataclasses.dataclass(frozen=True)
class Hardware:
    """A number of equal chips."""

    name: str
    count: int

    def __str__(self) -> str:
        return f"{self.name}:{self.count}"

    @property
    def chip(self) -> Chip:
        if self.name in CHIPS:
            return CHIPS[self.name]
        # A card known by its memory alone is compiled for as an A100, and gets no estimate of time.
        memory = int(self.name.removesuffix("gb")) * 10**9
        return dataclasses.replace(CHIPS["a100-80gb"], memory=memory, flops=0)


def parse_hardware(text: str) -> Hardware:
    """Reads `NAME[:COUNT]`, where a GPU's name may be its memory, such as `24gb`."""
    match = re.fullmatch(r"([^:]+)(?::([0-9]{1,9}))?", text.strip().lower())
    name, count = (match[1], int(match[2] or 1)) if match else ("", 0)
    name = re.sub(r"^(rtx[ _-]?)?4090$", "rtx4090", name)
    is_known = name in CHIPS or re.fullmatch(r"[1-9][0-9]{0,3}gb", name)
    if not is_known or not 1 <= count <= _MOST_DEVICES:
        raise UserError(
            f"Unknown hardware '{text}'. Write NAME:COUNT, such as a100-80gb:8, with a count from "
            f"1 to {_MOST_DEVICES}. The name is any GPU's memory, such as 24gb, or one of these: "
            f"{', '.join(CHIPS)}."
        )
    return Hardware(name, count)


def _compiler_packages(platform: str) -> str:
    """Those that belong to this JAX."""
    if platform == "gpu":
        version = importlib.metadata.version("jax")
        plugin = f"jax-cuda13-plugin=={version} jax-cuda13-pjrt=={version}"
        return f"{plugin} nvidia-cuda-nvcc==13.0.88 nvidia-nvvm==13.0.88"
    needs = " ".join(importlib.metadata.requires("jax") or ())
    libtpu = re.findall(r"libtpu==[\d.*]+", needs)[0]
    if libtpu.endswith("*"):  # The same range, without a character that a shell would expand.
        return libtpu.replace("==", "~=").replace("*", "0")
    return libtpu


def install_command(platform: str) -> str:
    """The command that installs a GPU's or a TPU's compiler, off Python's path."""
    pip = f"{sys.executable} -m pip install --no-deps --upgrade --target {PLUGINS}"
    return f"{pip} {_compiler_packages(platform)}"


def plugin_path(platform: str) -> list[str]:
    """What must be added to Python's path to compile for `platform`: nothing if JAX can already."""
    modules = {"gpu": ["jax_cuda13_plugin", "jax_cuda12_plugin"], "tpu": ["libtpu"]}.get(platform)
    if not modules or any(map(importlib.util.find_spec, modules)):
        return []
    matching = f"jax_cuda13_plugin-{importlib.metadata.version('jax')}.dist-info"
    if not (PLUGINS / (matching if platform == "gpu" else "libtpu")).is_dir():
        raise UserError(
            f"Planning for a {platform.upper()} needs its compiler for this version of JAX, which "
            f"exists for Linux. Install it with: {install_command(platform)}"
        )
    return [str(PLUGINS)]


def tpu_slice(hardware: Hardware) -> list[int]:
    """The smallest slice with so many chips: 2x2x1, 2x2x2, 2x2x4 and so on, or 2x2, 2x4, 4x4."""
    sides = [2, 2] if hardware.name in _FLAT_TPUS else [2, 2, 1]
    while math.prod(sides) < hardware.count:
        last_shortest = max(axis for axis, side in enumerate(sides) if side == min(sides))
        sides[last_shortest] *= 2
    return sides


def _tpu_type(hardware: Hardware) -> str:
    """Google's name for the slice, which counts cores."""
    chips = math.prod(tpu_slice(hardware))
    if hardware.name in _FLAT_TPUS:
        return f"{_FLAT_TPUS[hardware.name]}-{chips}"
    return f"{hardware.name}-{2 * chips}"


def child_environment(hardware: Hardware, deterministic: bool = False) -> dict[str, str]:
    """The variables of a process that compiles for `hardware` and touches no accelerator."""
    platform = hardware.chip.platform
    path = plugin_path(platform)
    variables = os.environ | advised(platform, os.environ, deterministic)
    if platform == "gpu":  # Tuning would run kernels.
        variables["XLA_FLAGS"] += " --xla_gpu_autotune_level=0"
    return variables | {
        "PYTHONPATH": os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), *path])),
        "JAX_PLATFORMS": "cpu",
        "JAX_NUM_CPU_DEVICES": str(hardware.count if platform == "cpu" else 1),
        "JAX_ENABLE_COMPILATION_CACHE": "false",
        # Without these, libtpu asks a cloud metadata server who it is.
        "TPU_SKIP_MDS_QUERY": "1",
        "TPU_ACCELERATOR_TYPE": _tpu_type(hardware) if platform == "tpu" else "v5p-8",
        "TPU_WORKER_HOSTNAMES": "localhost",
        "ALLOW_MULTIPLE_LIBTPU_LOAD": "1",
        "TPU_LOG_DIR": "disabled",
    }
