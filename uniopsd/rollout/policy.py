"""A policy apart from its weights."""

import dataclasses
import functools
import json
from pathlib import Path

from uniopsd.config import Config
from uniopsd.errors import UserError
from uniopsd.model.architecture import read_architecture
from uniopsd.model.hub import description
from uniopsd.model.packing import Layout, batch_layout
from uniopsd.model.spec import ModelSpec
from uniopsd.rollout.chat import Chat, token_limits
from uniopsd.rollout.messages import stop_strings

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
    def most_tokens(self) -> int:
        return self.chat.limits.prompt + self.chat.limits.response

    @property
    def prefill_layout(self) -> Layout:
        """Few shapes, since only attention sees a pack's padding."""
        return dataclasses.replace(self.layout, sizes=min(self.layout.sizes, 2))

    def prefill_room(self, tokens: int) -> int:
        """For those of a pack that are not cached. Fine steps, since a burst often admits few."""
        layout = self.layout
        steps = max(layout.sizes, min(layout.sizes**2, layout.tokens // _FINEST_STEP))
        step = -(-layout.tokens // steps)
        step = min(step, _FINEST_STEP) if steps > 1 and tokens <= _FINEST_STEP else step
        return -(-tokens // step) * step


def open_policy(config: Config, spec: ModelSpec, folder: Path, template_file: str) -> Policy:
    """Adds the tokenizer that lies in `folder`, with another chat template if a file is named."""
    tokenizer = description.load_tokenizer(folder, template_file)
    # Only the weights, which have arrived by now, tell whether the output head is tied.
    tied = read_architecture(description.config_in(folder)).tied
    architecture = dataclasses.replace(spec.architecture, tied=tied)
    if len(tokenizer) > architecture.vocab:
        raise UserError(
            f"The tokenizer in {folder} has {len(tokenizer)} tokens and the model only "
            f"{architecture.vocab}. Use the tokenizer that belongs to the model."
        )
    chat = Chat(
        tokenizer,
        description.end_tokens(folder, tokenizer),
        token_limits(config, architecture.positions),
        json.loads(config.model.template_options),
        config.rollout.system_prompt,
        stop_strings(config.rollout.stop),
    )
    spec = dataclasses.replace(spec, architecture=architecture, real_tokens=len(tokenizer))
    return Policy(config, spec, chat)
