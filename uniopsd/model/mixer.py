"""The `Mixer` for packs, which scoring and the gradient use."""

import dataclasses
from typing import Any

import jax

from uniopsd.model.attention import TILE, Window, plain_attention
from uniopsd.model.kinds.kind import Recurrent, RecurrentInputs
from uniopsd.model.pack import Pack
from uniopsd.model.primitives import Heads
from uniopsd.model.recurrence import packed_recurrence
from uniopsd.model.sharding import FEATURES, LANES
from uniopsd.model.spec import ModelSpec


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
        if spec.kernel.for_packs is None:
            return spec.backend.attention(q, k, v, pack.ends, within)
        return spec.kernel.for_packs(q, k, v, pack, within, spec.platform)

    specs = (FEATURES,) * 3 + (LANES,)
    return jax.shard_map(
        on_device, mesh=spec.mesh, in_specs=specs, out_specs=FEATURES, check_vma=False
    )(q, k, v, pack._replace(options=None))


@dataclasses.dataclass(frozen=True)
class PackedMixer:
    """A `Mixer` for a pack of whole rows, which needs no state."""

    spec: ModelSpec
    pack: Pack

    def attend(
        self, state: None, layer: Any, q: Heads, k: Heads, v: Heads, window: int = 0
    ) -> tuple[None, Heads]:
        return state, packed_attention(self.spec, q, k, v, self.pack, window)

    def recur(
        self, state: None, layer: Any, kind: Recurrent, inputs: RecurrentInputs
    ) -> tuple[None, Heads]:
        return state, packed_recurrence(self.spec, kind, inputs, self.pack)
