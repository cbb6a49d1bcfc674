"""The environment variables that an accelerator should start with. It loads no JAX."""

import importlib.metadata
import re
from collections.abc import Mapping

from uniopsd.errors import UserError

GPU_SHARE = 0.92  # of a GPU's memory goes to JAX; the rest is for CUDA and NCCL
# With it, XLA sorts before it adds by scatters, and tunes no kernel by the clock.
DETERMINISTIC = "xla_gpu_exclude_nondeterministic_ops"

_SHARE_NAMES = "XLA_CLIENT_MEM_FRACTION", "XLA_PYTHON_CLIENT_MEM_FRACTION"  # the new, the old

# These flags overlap the exchange of weights and gradients with arithmetic. XLA aborts on a flag
# that it does not know, so each must exist in every JAX that setup.py allows.
_GPU_FLAGS = {
    "xla_gpu_enable_latency_hiding_scheduler": "true",
    # A whole layer travels at once, and its weights beside another layer's gradient.
    "xla_gpu_all_gather_combine_threshold_bytes": str(2**29),
    "xla_gpu_reduce_scatter_combine_threshold_bytes": str(2**30),
    "xla_gpu_enable_all_gather_combine_by_dim": "false",
    "xla_gpu_enable_reduce_scatter_combine_by_dim": "false",
    "xla_gpu_experimental_parallel_collective_overlap_limit": "4",
}
# Collective fusion is left to libtpu, which calls it unsafe on all but a v5e.
_TPU_FLAGS = {
    "xla_tpu_enable_data_parallel_all_reduce_opt": "true",
    "xla_tpu_data_parallel_opt_different_sized_ops": "true",
    "xla_tpu_overlap_compute_collective_tc": "true",
    "xla_enable_async_all_gather": "true",
}

# Each of these collectives is pipelined by a flag of its own. This release renamed those flags.
_PIPELINED = "all_gather", "reduce_scatter", "all_reduce"
_RENAMED_IN = 0, 11, 1


def gpu_share(variables: Mapping[str, str]) -> float:
    """The user's share of a GPU's memory, under either name, or else ours."""
    given = {name: variables[name] for name in _SHARE_NAMES if variables.get(name)}
    try:
        shares = {float(text) for text in given.values()} or {GPU_SHARE}
    except ValueError:
        shares = {0}
    if len(shares) > 1 or not min(shares) > 0:
        settings = " and ".join(f"{name}={text}" for name, text in given.items())
        raise UserError(f"Cannot follow {settings}. Set {_SHARE_NAMES[0]} alone, such as to 0.9.")
    return shares.pop()


def _flag_names(text: str) -> set[str]:
    """The flags that `--name=value`, `--name` and `--noname` set."""
    return {word.lstrip("-").partition("=")[0].removeprefix("no") for word in text.split()}


def _jaxlib_version() -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", importlib.metadata.version("jaxlib"))[:3]))


def _pipelining_flags(users_flags: set[str]) -> dict[str, str]:
    """This JAX's flags for the collectives that the user has not set, under either name."""
    flags = {}
    for collective in _PIPELINED:
        old_name = f"xla_gpu_enable_pipelined_{collective}"
        new_name = f"xla_gpu_pipeline_{collective}"
        if users_flags & {old_name, new_name}:
            continue
        if _jaxlib_version() >= _RENAMED_IN:
            flags[new_name] = "on"
        else:
            flags[old_name] = "true"
    return flags


def _with_flags(name: str, flags: dict[str, str], variables: Mapping[str, str]) -> dict[str, str]:
    """The variable `name`, with those of `flags` that it does not set already."""
    text = variables.get(name, "").strip()
    if text and not text.startswith("-"):  # It names a file of flags, to which none can be added.
        return {}
    added = [f"--{flag}={value}" for flag, value in flags.items() if flag not in _flag_names(text)]
    return {name: " ".join([*added, text]).strip()}


def advised(
    platform: str, variables: Mapping[str, str], deterministic: bool = False
) -> dict[str, str]:
    """The variables to set on top of `variables`. Every choice that those make stands."""
    if platform == "tpu":
        return _with_flags("LIBTPU_INIT_ARGS", _TPU_FLAGS, variables)
    if platform != "gpu":
        return {}
    flags = _GPU_FLAGS | _pipelining_flags(_flag_names(variables.get("XLA_FLAGS", "")))
    if deterministic:
        flags[DETERMINISTIC] = "true"
    new_name, old_name = _SHARE_NAMES
    share = {new_name: str(gpu_share(variables)), old_name: ""}  # JAX refuses to have both set.
    return _with_flags("XLA_FLAGS", flags, variables) | share
