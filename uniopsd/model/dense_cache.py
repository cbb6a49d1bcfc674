"""One accelerator's part of the KV cache. Its products read whole arrays, and so copy nothing.

Every slot is as long as the longest response in progress needs, rounded up to one of a few sizes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec
from jaxtyping import Array, Float, Int

from uniopsd.model.architecture import Architecture
from uniopsd.model.attention import MASKED, TILE
from uniopsd.model.primitives import dot
from uniopsd.model.sharding import FSDP, TENSOR

_SIZES = 4  # Each is a compilation of the decode step.

Packed = Float[Array, "layer token head dim"]
PerToken = Int[Array, "token"]


class DenseCache(NamedTuple):
    """For each layer, an array of [slot, KV head, token, dim]."""

    keys: Any
    values: Any

    @staticmethod
    def placement() -> PartitionSpec:
        return PartitionSpec(FSDP, TENSOR)

    @staticmethod
    def room(needed: int, most: int) -> int:
        """The tokens to give each slot."""
        step = -(-most // (_SIZES * TILE)) * TILE
        return min(-(-needed // step) * step, -(-most // TILE) * TILE)

    @classmethod
    def of(cls, model: Architecture, slots: int, tokens: int, array: Callable[..., Any]) -> Any:
        layers = (array(slots, model.kv_heads, tokens, model.head_dim),) * model.layers
        return cls(layers, layers)

    @property
    def capacity(self) -> int:
        return self.values[0].shape[2]

    def read(self, slots: PerToken, positions: PerToken) -> tuple[Packed, ...]:
        at = slots[:, None], jnp.arange(self.keys[0].shape[1]), positions[:, None]
        return tuple(jnp.stack([x[at] for x in layers]) for layers in self)

    def write(
        self, k: Packed, v: Packed, slots: Int[Array, "slot"], sources: Int[Array, "slot token"]
    ) -> "DenseCache":
        """Fills `slots`, which end with -1s, from the packed tokens at `sources`."""
        slots = jnp.where(slots >= 0, slots, len(slots))

        def filled(layer: Array, packed: Array) -> Array:
            return layer.at[slots].set(packed[sources].swapaxes(1, 2), mode="drop")

        return DenseCache(tuple(map(filled, self.keys, k)), tuple(map(filled, self.values, v)))

    def attend(
        self, layer: int, qkv: Any, slots: PerToken, lengths: PerToken, run: int
    ) -> tuple["DenseCache", Array]:
        """Stores new tokens, at most `run` in a row for a slot, and attends from each of them."""
        (q, k, v), (count, heads, capacity, dim) = qkv, self.keys[layer].shape
        slots = jnp.where(lengths > 0, slots, count)
        at = slots[:, None], jnp.arange(heads), lengths[:, None] - 1
        keys = self.keys[layer].at[at].set(k, mode="drop")
        values = self.values[layer].at[at].set(v, mode="drop")

        # The queries go to their slots, since taking the slots to the queries would copy them.
        seats = slots, lengths % run
        tokens = jnp.zeros((count, run), jnp.int32).at[seats].set(jnp.arange(len(q)), mode="drop")
        queries = (q * dim**-0.5).reshape(len(q), heads, -1, dim)[tokens]
        visible = jnp.arange(capacity) < lengths[tokens][:, None, :, None, None]
        scores = jnp.where(visible, dot("srhgd,shtd->shrgt", queries, keys), MASKED)
        out = dot("shrgt,shtd->shrgd", jax.nn.softmax(scores).astype(values.dtype), values)
        pairs = zip(self, (keys, values), strict=True)
        cache = DenseCache(*((*old[:layer], new, *old[layer + 1 :]) for old, new in pairs))
        return cache, out.swapaxes(1, 2).at[seats].get(mode="clip")
