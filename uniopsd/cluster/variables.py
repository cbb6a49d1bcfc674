"""The environment variables that an accelerator should start with. It loads no JAX."""

from collections.abc import Mapping

from uniopsd.errors import UserError

GPU_SHARE = 0.92  # of a GPU's memory goes to JAX; the rest is for CUDA and NCCL

_SHARE_NAMES = "XLA_CLIENT_MEM_FRACTION", "XLA_PYTHON_CLIENT_MEM_FRACTION"  # the new, the old

# They overlap the exchange of weights and gradients with arithmetic. XLA aborts on a flag that it
# does not know, so each must exist in every JAX that setup.py allows.
_FLAGS = {
    "gpu": (
        "XLA_FLAGS",
        {
            "xla_gpu_enable_latency_hiding_scheduler": "true",
            "xla_gpu_enable_pipelined_all_gather": "true",
            "xla_gpu_enable_pipelined_reduce_scatter": "true",
            "xla_gpu_enable_pipelined_all_reduce": "true",
            # A whole layer travels at once, and its weights beside another layer's gradient.
            "xla_gpu_all_gather_combine_threshold_bytes": str(2**29),
            "xla_gpu_reduce_scatter_combine_threshold_bytes": str(2**30),
            "xla_gpu_enable_all_gather_combine_by_dim": "false",
            "xla_gpu_enable_reduce_scatter_combine_by_dim": "false",
            "xla_gpu_experimental_parallel_collective_overlap_limit": "4",
        },
    ),
    "tpu": (
        "LIBTPU_INIT_ARGS",
        {
            # Collective fusion is left to libtpu, which calls it unsafe on all but a v5e.
            "xla_tpu_enable_data_parallel_all_reduce_opt": "true",
            "xla_tpu_data_parallel_opt_different_sized_ops": "true",
            "xla_tpu_overlap_compute_collective_tc": "true",
            "xla_enable_async_all_gather": "true",
        },
    ),
}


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


def advised(platform: str, variables: Mapping[str, str]) -> dict[str, str]:
    """What to set on top of `variables`. Every choice that they make already stands."""
    if platform not in _FLAGS:
        return {}
    name, flags = _FLAGS[platform]
    text = variables.get(name, "").strip()
    chosen = {word.lstrip("-").partition("=")[0].removeprefix("no") for word in text.split()}
    ours = [f"--{flag}={value}" for flag, value in flags.items() if flag not in chosen]
    # Anything but flags is the name of a file of them, to which nothing can be added.
    result = {name: " ".join([*ours, text]).strip()} if text[:1] in ("", "-") else {}
    if platform == "gpu":  # JAX refuses to have both names set.
        result |= dict(zip(_SHARE_NAMES, (str(gpu_share(variables)), ""), strict=True))
    return result
