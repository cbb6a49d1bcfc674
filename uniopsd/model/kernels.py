"""Chooses who computes attention over a pack: cuDNN on GPUs, splash on TPUs, or XLA."""

import contextlib
import math
from typing import Any, Literal
from unittest import mock

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from uniopsd.model.attention import TILE, Window, plain_attention, tree_mask
from uniopsd.model.packing import Pack
from uniopsd.model.paths import Paths, take
from uniopsd.model.primitives import Heads
from uniopsd.model.sharding import FEATURES, LANES
from uniopsd.model.spec import ModelSpec

_LARGEST_SPLASH_BLOCK = 512


def _without_mask_gradient() -> contextlib.AbstractContextManager[Any]:
    """Keeps cuDNN from computing a gradient for the mask, as it would under JAX 0.10.

    That JAX turns a mask into a bias, and has no argument to say that the bias is constant. The
    gradient is as large as the mask, and is thrown away. Later releases skip it by themselves.
    """
    from jax._src.cudnn import fused_attention_stablehlo as cudnn

    if not hasattr(cudnn, "should_export_dbias"):
        return contextlib.nullcontext()
    return mock.patch.object(cudnn, "should_export_dbias", return_value=False)


def _cudnn(q: Heads, k: Heads, v: Heads, pack: Pack, window: Window | None, platform: str) -> Heads:
    """cuDNN's attention, with the prefix tree as a boolean mask. A CPU runs JAX's reference.

    A mask works on an A100, where cuDNN's packed layout does not. The window is part of the
    mask, since cuDNN's own counts places in the lane.
    """
    mask = tree_mask(pack.ends, jnp.arange(q.shape[1]), window)[:, None]
    implementation: Literal["cudnn", "xla"] = "cudnn" if platform == "gpu" else "xla"
    with _without_mask_gradient():
        # The mask is causal already. Saying so lets the kernel skip half of the blocks.
        return jax.nn.dot_product_attention(
            q, k, v, mask=mask, is_causal=True, implementation=implementation
        )


def _splash_in_segments(
    q: Heads,
    k: Heads,
    v: Heads,
    segments: Int[Array, "lane token"],
    window: Window | None,
    interpret: bool,
) -> Heads:
    """Causal attention within each segment, by the TPU's splash kernel."""
    from jax.experimental.pallas.ops.tpu import splash_attention as splash

    _, tokens, heads, dim = q.shape
    blocks: list[Any] = [math.gcd(tokens, _LARGEST_SPLASH_BLOCK)] * 8  # of all three kernels
    mask: splash.Mask = splash.CausalMask((tokens, tokens))
    if window is not None:
        mask = splash.LocalMask((tokens, tokens), window_size=(window.size - 1, 0), offset=0)
    kernel = splash.make_splash_mha_single_device(
        splash.MultiHeadMask([mask] * heads),
        block_sizes=splash.BlockSizes(*blocks),
        interpret=interpret,
    )
    heads_first = [array.swapaxes(1, 2) for array in (q * dim**-0.5, k, v)]
    attended = jax.vmap(kernel)(*heads_first, splash.SegmentIds(segments, segments))
    return attended.swapaxes(1, 2)


def _splash(
    q: Heads, k: Heads, v: Heads, pack: Pack, window: Window | None, platform: str
) -> Heads:
    """Splash attention over a pack. A CPU interprets the kernel.

    Splash knows segments and no trees, so each row is written out in full, as one segment.
    """
    paths = Paths.of(pack)
    starts_a_row = paths.written_out(pack.positions) == 0
    segments = jnp.where(paths.is_real, jnp.cumsum(starts_a_row, axis=1), 0)
    q, k, v = (paths.written_out(array) for array in (q, k, v))
    attended = _splash_in_segments(q, k, v, segments, window, interpret=platform != "tpu")
    return take(attended, paths.last_copies(pack))


KERNELS = {"cudnn": _cudnn, "splash": _splash}


def packed_attention(
    spec: ModelSpec, q: Heads, k: Heads, v: Heads, pack: Pack, window: int = 0
) -> Heads:
    """Each token attends to its ancestors, or to those within the last `window` positions.

    Every device works on its own lanes and heads.
    """

    def on_device(q: Heads, k: Heads, v: Heads, pack: Pack) -> Heads:
        width = q.shape[1]
        within = Window(window, pack.positions) if 0 < window < width else None
        if width <= TILE:
            return plain_attention(q, k, v, pack.ends, within)
        if spec.attention == "xla":
            return spec.backend.attention(q, k, v, pack.ends, within)
        return KERNELS[spec.attention](q, k, v, pack, within, spec.platform)

    specs = (FEATURES,) * 3 + (LANES,)
    return jax.shard_map(
        on_device, mesh=spec.mesh, in_specs=specs, out_specs=FEATURES, check_vma=False
    )(q, k, v, pack._replace(options=None))
