"""Chooses who computes attention over a pack: cuDNN on GPUs, splash on TPUs, or XLA."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from uniopsd.model.attention import TILE, plain_attention, tree_mask
from uniopsd.model.packing import Pack
from uniopsd.model.primitives import Heads
from uniopsd.model.sharding import FEATURES, LANES
from uniopsd.model.spec import ModelSpec

_LARGEST_SPLASH_BLOCK = 512


def _cudnn(q: Heads, k: Heads, v: Heads, pack: Pack, platform: str) -> Heads:
    """A boolean mask works on an A100, where cuDNN's packed layout does not.

    A CPU takes the same call to JAX's reference.
    """
    mask = tree_mask(pack.ends, jnp.arange(q.shape[1]))[:, None]
    implementation: Any = "cudnn" if platform == "gpu" else "xla"
    # The mask is causal already. Saying so lets the kernel skip half of the blocks.
    return jax.nn.dot_product_attention(
        q, k, v, mask=mask, is_causal=True, implementation=implementation
    )


def _splash_in_segments(
    q: Heads, k: Heads, v: Heads, segments: Int[Array, "lane token"], interpret: bool
) -> Heads:
    from jax.experimental.pallas.ops.tpu import splash_attention as splash

    _, tokens, heads, dim = q.shape
    blocks: list[Any] = [math.gcd(tokens, _LARGEST_SPLASH_BLOCK)] * 8  # of all three kernels
    kernel = splash.make_splash_mha_single_device(
        splash.MultiHeadMask([splash.CausalMask((tokens, tokens))] * heads),
        block_sizes=splash.BlockSizes(*blocks),
        interpret=interpret,
    )
    by_head = (x.swapaxes(1, 2) for x in (q * dim**-0.5, k, v))
    return jax.vmap(kernel)(*by_head, splash.SegmentIds(segments, segments)).swapaxes(1, 2)


def _splash(q: Heads, k: Heads, v: Heads, pack: Pack, platform: str) -> Heads:
    """Splash knows segments, so it sees each row written out in full. A CPU interprets it."""
    take = jax.vmap(lambda x, index: x[index])
    real, paths = pack.paths >= 0, jnp.maximum(pack.paths, 0)
    segments = jnp.where(real, jnp.cumsum(take(pack.positions, paths) == 0, axis=1), 0)
    q, k, v = (take(x, paths) for x in (q, k, v))
    attended = _splash_in_segments(q, k, v, segments, platform != "tpu")
    copies = jnp.where(real, jnp.arange(paths.shape[1]), 0)
    last_copy = jax.vmap(lambda z, path, copy: z.at[path].max(copy))
    return take(attended, last_copy(jnp.zeros_like(pack.tokens), paths, copies))


KERNELS = {"cudnn": _cudnn, "splash": _splash}


def packed_attention(spec: ModelSpec, q: Heads, k: Heads, v: Heads, pack: Pack) -> Heads:
    """Each token attends to its ancestors. Every device works on its own lanes and heads."""

    def on_device(q: Heads, k: Heads, v: Heads, pack: Pack) -> Heads:
        if q.shape[1] <= TILE:
            return plain_attention(q, k, v, pack.ends)
        if spec.attention == "xla":
            return spec.tuning.attention(q, k, v, pack.ends)
        return KERNELS[spec.attention](q, k, v, pack, spec.platform)

    specs = (FEATURES,) * 3 + (LANES,)
    return jax.shard_map(
        on_device, mesh=spec.mesh, in_specs=specs, out_specs=FEATURES, check_vma=False
    )(q, k, v, pack._replace(options=None))
