"""A policy apart from its weights."""

import dataclasses
import functools

from uniopsd.config import Config
from uniopsd.model.packing import Layout
from uniopsd.model.spec import ModelSpec
from uniopsd.model.tuning import Tuning, tuning_for
from uniopsd.rollout.chat import Chat, Limits

_FINEST_STEP = 256  # tokens between prefill shapes; less would not repay its compilation


def batch_layout(config: Config, spec: ModelSpec, limits: Limits) -> Layout:
    batch, fused = config.batch, spec.attention != "xla"
    tokens, sizes, _ = tuning_for(config, spec)
    return Layout(tokens, batch.lane_tokens, sizes, sum(limits), batch.share_prefixes, fused)


@dataclasses.dataclass(frozen=True)
class Policy:
    """How text becomes tokens, and how tokens run through the model."""

    config: Config
    spec: ModelSpec
    chat: Chat

    @functools.cached_property
    def tuning(self) -> Tuning:
        return tuning_for(self.config, self.spec)

    @functools.cached_property
    def layout(self) -> Layout:
        return batch_layout(self.config, self.spec, self.chat.limits)

    @property
    def prefill_layout(self) -> Layout:
        """Finer shapes, because a burst often admits a single prompt."""
        layout = self.layout
        finer = min(layout.sizes**2, min(layout.lane_tokens, layout.tokens) // _FINEST_STEP)
        return dataclasses.replace(layout, sizes=max(layout.sizes, finer))
