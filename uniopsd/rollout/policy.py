"""A policy apart from its weights."""

import dataclasses
import functools
from pathlib import Path

from uniopsd.config import Config
from uniopsd.errors import UserError
from uniopsd.model.hub import source
from uniopsd.model.packing import Layout, batch_layout
from uniopsd.model.spec import ModelSpec
from uniopsd.rollout.chat import Chat, token_limits

_FINEST_STEP = 256  # tokens between prefill shapes; less would not repay its compilation


@dataclasses.dataclass(frozen=True)
class Policy:
    """How text becomes tokens, and how tokens run through the model."""

    config: Config
    spec: ModelSpec
    chat: Chat

    @property
    def burst(self) -> int:
        return self.config.rollout.burst or self.spec.tuning.burst

    @functools.cached_property
    def layout(self) -> Layout:
        return batch_layout(self.config, self.spec, sum(self.chat.limits))

    @property
    def prefill_layout(self) -> Layout:
        """Finer shapes, because a burst often admits a single prompt."""
        layout = self.layout
        finer = min(layout.sizes**2, min(layout.lane_tokens, layout.tokens) // _FINEST_STEP)
        return dataclasses.replace(layout, sizes=max(layout.sizes, finer))


def open_policy(config: Config, spec: ModelSpec, folder: Path) -> Policy:
    """Adds the tokenizer that lies in `folder`."""
    tokenizer, architecture = source.load_tokenizer(folder), spec.architecture
    # Neither may change what the model sees.
    tokenizer.backend_tokenizer.no_truncation()
    tokenizer.backend_tokenizer.no_padding()
    if len(tokenizer) > architecture.vocab:
        raise UserError(
            f"The tokenizer in {folder} has {len(tokenizer)} tokens and the model only "
            f"{architecture.vocab}. Use the tokenizer that belongs to the model."
        )
    limits = token_limits(config, architecture.positions)
    chat = Chat(tokenizer, source.end_tokens(folder, tokenizer), limits)
    return Policy(config, dataclasses.replace(spec, real_tokens=len(tokenizer)), chat)
