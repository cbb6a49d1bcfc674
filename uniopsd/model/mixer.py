"""How a token gets at the tokens before it: all that differs between scoring and sampling."""

import dataclasses
from typing import Any, Protocol

from uniopsd.model.delta_net import DeltaInputs, packed_recurrence
from uniopsd.model.kernels import packed_attention
from uniopsd.model.packing import Pack
from uniopsd.model.primitives import Heads
from uniopsd.model.spec import ModelSpec


class Mixer(Protocol):
    """The decoder hands `state` from layer to layer, and never looks into it.

    `layer` counts among the layers that call the same method. It is traced in a loop over layers.
    """

    def attend(
        self, state: Any, layer: Any, q: Heads, k: Heads, v: Heads, window: int = 0
    ) -> tuple[Any, Heads]:
        """Causal attention, over the last `window` positions unless that is 0."""

    def recur(self, state: Any, layer: Any, inputs: DeltaInputs) -> tuple[Any, Heads]:
        """A delta-net layer's convolution and gated delta rule."""


@dataclasses.dataclass(frozen=True)
class PackedMixer:
    """A `Mixer` for a pack of whole rows, which needs no state."""

    spec: ModelSpec
    pack: Pack

    def attend(
        self, state: None, layer: Any, q: Heads, k: Heads, v: Heads, window: int = 0
    ) -> tuple[None, Heads]:
        return state, packed_attention(self.spec, q, k, v, self.pack, window)

    def recur(self, state: None, layer: Any, inputs: DeltaInputs) -> tuple[None, Heads]:
        return state, packed_recurrence(self.spec, inputs, self.pack)
