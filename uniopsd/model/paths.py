"""A pack's rows written out in full, end to end, for computations that know no trees."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from uniopsd.model.pack import Pack

take = jax.vmap(lambda lane, index: lane[index])


class Paths(NamedTuple):
    """A token that several rows share has a copy in each. Padding copies the lane's first token."""

    is_real: Bool[Array, "lane copy"]
    originals: Int[Array, "lane copy"]

    @classmethod
    def of(cls, pack: Pack) -> "Paths":
        if not pack.paths.size:
            raise ValueError("This model needs `Pack.paths`. Make its layout `with_paths`.")
        return cls(pack.paths >= 0, jnp.maximum(pack.paths, 0))

    def written_out(self, in_lanes: Array) -> Array:
        """[lane, copy, ...] from [lane, token, ...]."""
        return take(in_lanes, self.originals)

    def last_copies(self, pack: Pack) -> Int[Array, "lane token"]:
        """All copies of a token have the same result, so the last one stands for them."""
        copies = jnp.where(self.is_real, jnp.arange(self.originals.shape[1]), 0)
        find_last = jax.vmap(lambda zeros, original, copy: zeros.at[original].max(copy))
        return find_last(jnp.zeros_like(pack.tokens), self.originals, copies)
