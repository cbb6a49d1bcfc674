"""JAX's fused attention kernels behind one signature: Pallas for GPUs and splash for TPUs."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from uniopsd.model.primitives import Heads

Segments = Int[Array, "lane token"]

_BLOCK = 128  # both kernels take whole blocks of tokens
_LARGEST_SPLASH_BLOCK = 512


def _pallas(q: Heads, k: Heads, v: Heads, segments: Segments, interpret: bool) -> Heads:
    from jax.experimental.pallas.ops.gpu import attention

    # A block of queries, keys and values must fit a core's shared memory, so float32 halves it.
    block = 2 * _BLOCK // q.dtype.itemsize
    blocks = attention.BlockSizes(block, block, 32, 32, 32, 32)
    # The kernel wants a KV head for each query head, and a product of at least 16 features.
    k, v = (jnp.repeat(x, q.shape[2] // k.shape[2], axis=2) for x in (k, v))
    dim = q.shape[-1]
    q, k, v = (_padded(x, 3, max(16, 1 << (dim - 1).bit_length())) for x in (q, k, v))
    return attention.mha(
        q, k, v, segments, dim**-0.5, causal=True, block_sizes=blocks, interpret=interpret
    )[..., :dim]


def _splash(q: Heads, k: Heads, v: Heads, segments: Segments, interpret: bool) -> Heads:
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


def _padded(x: Array, axis: int, multiple: int) -> Array:
    return jnp.pad(x, [(0, -size % multiple * (i == axis)) for i, size in enumerate(x.shape)])


def fused_attention(kernel: str, q: Heads, k: Heads, v: Heads, segments: Segments) -> Heads:
    """Causal attention within segments. On CPUs the kernel is interpreted, which is slow."""
    # Inside `shard_map` the mesh names the target, which for `plan` is not this machine.
    device = jax.sharding.get_abstract_mesh().abstract_device
    interpret = (device.platform if device else jax.default_backend()) == "cpu"
    # Padding comes last, so that no real token sees it.
    tokens = q.shape[1]
    q, k, v, segments = (_padded(x, 1, _BLOCK) for x in (q, k, v, segments))
    attend = {"pallas": _pallas, "splash": _splash}[kernel]
    return attend(q, k, v, segments, interpret)[:, :tokens]
