"""The TPU's splash attention, for packs. A CPU interprets the kernel."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from uniopsd.model.attention import Window
from uniopsd.model.pack import Pack
from uniopsd.model.paths import Paths, take
from uniopsd.model.primitives import Heads

_LARGEST_BLOCK = 512


def _in_segments(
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
    blocks: list[Any] = [math.gcd(tokens, _LARGEST_BLOCK)] * 8  # of all three kernels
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


def row_by_row(
    q: Heads, k: Heads, v: Heads, pack: Pack, window: Window | None, platform: str
) -> Heads:
    """Splash knows segments and no trees, so each row is written out in full, as one segment."""
    paths = Paths.of(pack)
    starts_a_row = paths.written_out(pack.positions) == 0
    segments = jnp.where(paths.is_real, jnp.cumsum(starts_a_row, axis=1), 0)
    q, k, v = (paths.written_out(array) for array in (q, k, v))
    attended = _in_segments(q, k, v, segments, window, interpret=platform != "tpu")
    return take(attended, paths.last_copies(pack))
