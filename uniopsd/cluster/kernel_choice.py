"""Chooses the attention kernel, and lets it run only once it has agreed with the definition."""

import dataclasses
import functools
import logging
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from uniopsd.cluster import hosts
from uniopsd.errors import UserError
from uniopsd.model.attention import plain_attention
from uniopsd.model.kernels import packed_attention
from uniopsd.model.packing import Batch, Layout, pack_rows
from uniopsd.model.sharding import TENSOR, one_device
from uniopsd.model.spec import ModelSpec
from uniopsd.progress import progress

logger = logging.getLogger(__name__)

TOLERANCE = {"float32": 1e-3, "bfloat16": 0.04}  # of the largest value

_KERNELS = {"gpu": "cudnn", "tpu": "splash"}
_LANE = 384


def choose_kernel(asked: str, platform: str, dtype: str, head_dim: int) -> str:
    """A CPU runs any kernel's reference, so that configs for accelerators can be tried on it."""
    kernel = {"auto": _KERNELS.get(platform, "xla"), "pallas": "cudnn"}.get(asked, asked)
    if kernel == "xla" or platform == "cpu":
        return kernel
    if kernel != _KERNELS.get(platform):
        raise UserError(
            f"model.attention={asked} cannot run on a {platform.upper()}. Set it to auto."
        )
    if dtype == "float32":
        obstacle = "has no true float32"
    elif kernel == "cudnn" and (head_dim > 128 or head_dim % 8):
        obstacle = f"takes no heads of {head_dim} features"
    else:
        return kernel
    if asked != "auto":
        logger.warning("The %s kernel %s, so XLA computes attention.", kernel, obstacle)
    return "xla"


def _forest() -> Batch:
    """Two lanes of prefix trees, whose rows start and end inside a kernel's blocks."""
    random = np.random.RandomState(0)
    stem = random.randint(99, size=150)
    prompts = [np.r_[stem[:n], random.randint(99, size=60)] for n in (150, 140, 10, 0, 0, 0)]
    responses = [random.randint(99, size=length) for length in (10, 1, 30, 9, 20, 5)]
    return next(pack_rows(prompts, responses, Layout(2 * _LANE, _LANE, 1, _LANE, fused=True), 1))


def kernel_errors(spec: ModelSpec) -> dict[str, float]:
    """How far the spec's attention is from float32's, on one of this host's devices."""
    model, tensor, batch = spec.architecture, spec.mesh.shape[TENSOR], _forest()
    alone = dataclasses.replace(spec, mesh=one_device(spec.mesh))
    real, random = np.zeros((*batch.pack.tokens.shape, 1, 1), bool), np.random.RandomState(1)
    for place in batch.places:
        real[place.lane, place.path] = True
    arrays = [
        jnp.asarray(random.randn(*real.shape[:2], heads // tensor, model.head_dim), spec.dtype)
        for heads in (model.heads, model.kv_heads, model.kv_heads, model.heads)
    ]

    def results(attend: Any, dtype: str) -> list[np.ndarray]:
        def with_gradients(q: Any, k: Any, v: Any, grad: Any, pack: Any) -> Any:
            attended, backward = jax.vjp(lambda *x: attend(*x, pack) * real, q, k, v)
            return attended, *backward(grad)

        found = jax.jit(with_gradients)(*(x.astype(dtype) for x in arrays), batch.pack)
        return [np.asarray(x, np.float32) for x in found]

    found = results(functools.partial(packed_attention, alone), spec.dtype)
    with jax.default_matmul_precision("highest"):
        wanted = results(lambda q, k, v, pack: plain_attention(q, k, v, pack.ends), "float32")
    errors = [np.abs(x - y).max() / np.abs(y).max() for x, y in zip(found, wanted, strict=True)]
    return {"forward": float(errors[0]), "gradient": float(np.max(errors[1:]))}


def _fault(spec: ModelSpec) -> str:
    try:
        with progress("Checking the attention kernel"):
            errors = kernel_errors(spec)
    except Exception as error:  # A kernel can fail to import, to compile or to run.
        return f"cannot run ({type(error).__name__}: {' '.join(str(error).split())[:200]})"
    wrong = [(name, x) for name, x in errors.items() if not x <= TOLERANCE[spec.dtype]]
    return " and ".join(f"is off by {x:.1%} in its {name} pass" for name, x in wrong)


def with_sound_kernel(spec: ModelSpec) -> ModelSpec:
    """All hosts fall back to XLA if the fused kernel fails on one."""
    if spec.attention == "xla" or not (faults := [*filter(None, hosts.gather(_fault(spec)))]):
        return spec
    logger.warning(
        "The %s attention kernel %s. XLA takes its place, and is slower. `uniopsd doctor` tells "
        "more.",
        spec.attention,
        faults[0],
    )
    return dataclasses.replace(spec, attention="xla")
