"""JAX's fused attention kernels behind one signature."""

import jax.numpy as jnp
from jaxtyping import Array, Int

from uniopsd.model.decoder import Heads


def fused_attention(
    kernel: str, q: Heads, k: Heads, v: Heads, segments: Int[Array, "lane token"]
) -> Heads:
    """Causal attention within segments."""
    from jax.experimental.pallas.ops.gpu.attention import mha

    k, v = (jnp.repeat(x, q.shape[2] // k.shape[2], axis=2) for x in (k, v))
    return mha(q, k, v, segments, sm_scale=q.shape[-1] ** -0.5, causal=True)
