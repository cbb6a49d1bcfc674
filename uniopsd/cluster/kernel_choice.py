"""Chooses the attention kernel, and lets it run only once it has agreed with the definition."""

import dataclasses
import functools
import logging
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from uniopsd.cluster import hosts
from uniopsd.console.progress import progress
from uniopsd.errors import UserError
from uniopsd.model.attention import Window, plain_attention
from uniopsd.model.kernels import packed_attention
from uniopsd.model.packing import Batch, Layout, Pack, pack_rows
from uniopsd.model.primitives import Heads
from uniopsd.model.sharding import TENSOR, one_device
from uniopsd.model.spec import ModelSpec

logger = logging.getLogger(__name__)

TOLERANCE = {"float32": 1e-3, "bfloat16": 0.04}  # of the largest value

_KERNELS = {"gpu": "cudnn", "tpu": "splash"}
_LANE = 384  # tokens in a lane of the check
_WINDOW = 100  # stands for a model's own, which rows of the check would not reach

Attention = Callable[[Heads, Heads, Heads, Pack], Heads]


def choose_kernel(
    asked: str, platform: str, dtype: str, head_dim: int, has_bfloat16: bool = True
) -> str:
    """The kernel that `model.attention` stands for on this hardware.

    A CPU runs any kernel's reference, so that configs for accelerators can be tried on it.
    """
    kernel = {"auto": _KERNELS.get(platform, "xla"), "pallas": "cudnn"}.get(asked, asked)
    if kernel == "xla" or platform == "cpu":
        return kernel
    if kernel != _KERNELS.get(platform):
        raise UserError(
            f"model.attention={asked} cannot run on a {platform.upper()}. Set it to auto."
        )
    if not has_bfloat16:
        obstacle = "needs an A100 or a later GPU"
    elif dtype == "float32":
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
    shared_lengths = 150, 140, 10, 0, 0, 0
    prompts = [np.r_[stem[:shared], random.randint(99, size=60)] for shared in shared_lengths]
    responses = [random.randint(99, size=length) for length in (10, 1, 30, 9, 20, 5)]
    layout = Layout(tokens=2 * _LANE, lane_tokens=_LANE, sizes=1, longest=_LANE, fused=True)
    return next(pack_rows(prompts, responses, layout, replicas=1))


def _plain(q: Heads, k: Heads, v: Heads, pack: Pack, window: int) -> Heads:
    return plain_attention(q, k, v, pack.ends, Window(window, pack.positions) if window else None)


def kernel_errors(spec: ModelSpec) -> dict[str, float]:
    """How far the spec's attention is from plain attention in float32, on one device.

    Each error is the largest difference, as a share of the largest value.
    """
    windows = [0, _WINDOW] if any(spec.architecture.windows) else [0]
    forward, *gradients = np.max([_errors(spec, window) for window in windows], axis=0)
    return {"forward": float(forward), "gradient": float(np.max(gradients))}


def _errors(spec: ModelSpec, window: int) -> list[float]:
    """Of the result, and of the gradients of the queries, keys and values."""
    model = spec.architecture
    batch = _forest()
    lanes, tokens = batch.pack.tokens.shape
    is_real = np.zeros((lanes, tokens, 1, 1), bool)
    for place in batch.places:
        is_real[place.lane, place.path] = True

    # Queries, keys, values, and the gradient that arrives at the result.
    random = np.random.RandomState(1)
    inputs = []
    for heads in (model.heads, model.kv_heads, model.kv_heads, model.heads):
        values = random.randn(lanes, tokens, heads // spec.mesh.shape[TENSOR], model.head_dim)
        inputs.append(jnp.asarray(values, spec.dtype))

    def result_and_gradients(attend: Attention, dtype: str) -> list[np.ndarray]:
        @jax.jit
        def both_passes(q: Heads, k: Heads, v: Heads, grad: Heads, pack: Pack) -> list[Heads]:
            attended, backward = jax.vjp(lambda q, k, v: attend(q, k, v, pack) * is_real, q, k, v)
            return [attended, *backward(grad)]

        outputs = both_passes(*(array.astype(dtype) for array in inputs), batch.pack)
        return [np.asarray(array, np.float32) for array in outputs]

    on_one_device = dataclasses.replace(spec, mesh=one_device(spec.mesh))
    fused = functools.partial(packed_attention, on_one_device, window=window)
    found = result_and_gradients(fused, spec.dtype)
    with jax.default_matmul_precision("highest"):
        wanted = result_and_gradients(functools.partial(_plain, window=window), "float32")
    return [
        np.abs(ours - exact).max() / np.abs(exact).max()
        for ours, exact in zip(found, wanted, strict=True)
    ]


def _fault(spec: ModelSpec) -> str:
    """What is wrong with the spec's kernel on this host, or an empty string."""
    try:
        with progress("Checking the attention kernel"):
            errors = kernel_errors(spec)
    except Exception as error:  # A kernel can fail to import, to compile or to run.
        return f"cannot run ({type(error).__name__}: {' '.join(str(error).split())[:200]})"
    return " and ".join(
        f"is off by {size:.1%} in its {name} pass"
        for name, size in errors.items()
        if not size <= TOLERANCE[spec.dtype]  # so that NaN fails too
    )


def with_sound_kernel(spec: ModelSpec) -> ModelSpec:
    """The spec, with XLA's attention on all hosts if the fused kernel fails on any."""
    if spec.attention == "xla":
        return spec
    faults = [fault for fault in hosts.gather(_fault(spec)) if fault]
    if not faults:
        return spec
    logger.warning(
        "The %s attention kernel %s. XLA takes its place, and is slower. `uniopsd doctor` tells "
        "more.",
        spec.attention,
        faults[0],
    )
    return dataclasses.replace(spec, attention="xla")
