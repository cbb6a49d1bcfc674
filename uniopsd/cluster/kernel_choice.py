"""Chooses the attention kernels, and lets each run only once it has agreed with the definition."""

import dataclasses
import logging
from collections.abc import Callable

from uniopsd.cluster import hosts
from uniopsd.cluster.kernel_check import TOLERANCE, decoding_errors, pack_errors
from uniopsd.console.progress import progress
from uniopsd.errors import UserError
from uniopsd.model.kernels import KERNELS, USUAL_FOR_PACKS
from uniopsd.model.spec import ModelSpec

logger = logging.getLogger(__name__)

Check = Callable[[ModelSpec], dict[str, float]]

# By the key of `model` that chooses a kernel, which is also the spec's field.
CHECKS: dict[str, Check] = {"attention": pack_errors, "decode_attention": decoding_errors}


def choose_kernel(
    key: str, asked: str, platform: str, capability: int, dtype: str, head_dim: int
) -> str:
    """The kernel that `model.KEY=asked` stands for on this hardware.

    A CPU runs any kernel's reference, so that configs for accelerators can be tried on it.
    """
    usual = USUAL_FOR_PACKS.get(platform, "xla") if key == "attention" else "xla"
    name = usual if asked == "auto" else asked
    if name == "xla" or platform == "cpu":
        return name
    kernel = KERNELS[name]
    if kernel.platform != platform:
        raise UserError(f"model.{key}={asked} cannot run on a {platform.upper()}. Set it to auto.")
    if capability < kernel.least_capability:
        obstacle = f"needs a GPU of compute capability {kernel.least_capability} or more"
    elif dtype == "float32":
        obstacle = "has no true float32"
    elif not kernel.takes_heads(head_dim, capability):
        obstacle = f"takes no heads of {head_dim} features on this GPU"
    else:
        return name
    if asked != "auto":
        logger.warning("The %s kernel %s, so XLA computes attention.", name, obstacle)
    return "xla"


def _fault(check: Check, spec: ModelSpec) -> str:
    """What is wrong with a kernel on this host, or an empty string."""
    try:
        with progress("Checking the attention kernel"):
            errors = check(spec)
    except Exception as error:  # A kernel can fail to import, to compile or to run.
        return f"cannot run ({type(error).__name__}: {' '.join(str(error).split())[:200]})"
    return " and ".join(
        f"is off by {size:.1%} in its {name} pass"
        for name, size in errors.items()
        if not size <= TOLERANCE[spec.dtype]  # so that NaN fails too
    )


def with_sound_kernel(spec: ModelSpec) -> ModelSpec:
    """The spec, with XLA's attention on all hosts in place of a fused kernel that fails on any."""
    for key, check in CHECKS.items():
        name = getattr(spec, key)
        faults = [] if name == "xla" else list(filter(None, hosts.gather(_fault(check, spec))))
        if faults:
            logger.warning(
                "The %s attention kernel %s. XLA takes its place, and is slower. `uniopsd doctor` "
                "tells more.",
                name,
                faults[0],
            )
            spec = dataclasses.replace(spec, **{key: "xla"})  # type: ignore[arg-type]
    return spec
