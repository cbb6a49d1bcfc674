"""The sampler's fixed sizes. Each distinct one is a compilation, so they are few."""

import dataclasses
import functools
from typing import NamedTuple

from uniopsd.config import Config
from uniopsd.model.cache_contract import AttentionShape
from uniopsd.model.packing import Layout, batch_layout
from uniopsd.model.spec import ModelSpec
from uniopsd.text.chat import Limits

_MOST_CHOSEN_DRAFTS = 5  # Later ones are seldom reached.
_SHORTEST_LONG_RESPONSE = 32  # Shorter ones have too few steps to save some, or to carry prompts.
_BURST_WITH_DRAFTS = 4
_DRAFTED_PROMPT_TOKENS = 1024  # Drafts look through so much of a prompt's end.
_LARGEST_CHUNK = 64
_LONGEST_CHUNKED_PROMPT = 1024
_FINEST_PREFILL_STEP = 256  # tokens between prefill shapes; less would not repay its compilation
_SMALL_POOL = 1 / 12  # of the weights. A still smaller pool would not repay its compilation.


def round_up(count: int, step: int) -> int:
    return -(-count // step) * step


def power_of_two(count: int) -> int:
    """The least that is no less than `count`."""
    return 1 << (max(count, 1) - 1).bit_length()


def slots_for(config: Config, spec: ModelSpec, requests: int) -> int:
    """Slots per replica for so many requests at a time."""
    most = config.rollout.slots or spec.backend.slots
    return min(most, power_of_two(-(-requests // spec.replicas)))


class StepShape(NamedTuple):
    """One replica's decode step. Its tokens are shared out anew for every burst."""

    rows: int  # sequences that decode
    drafts: int  # the most for each
    tokens: int  # in all: each row's newest token, its drafts, and a chunk of one prompt
    chunk: int  # the most in that chunk
    context: int  # the longest prompt that goes in chunks

    @property
    def attention(self) -> AttentionShape:
        return AttentionShape(1 + self.drafts, self.chunk, self.context)


@dataclasses.dataclass(frozen=True)
class SamplerShapes:
    """The sizes for a sampler with so many `slots` per replica."""

    config: Config
    spec: ModelSpec
    limits: Limits
    slots: int

    @property
    def most_tokens(self) -> int:
        return self.limits.prompt + self.limits.response

    @property
    def can_rewind(self) -> bool:
        """Whether a slot can go back to an earlier token, as drafts and cached prefixes need.

        Keys and values can. A recurrent state exists only where reading ended.
        """
        return not self.spec.architecture.recurrent_layers

    @property
    def block_size(self) -> int:
        return min(self.spec.cache.block_size, round_up(self.most_tokens, 8))

    @property
    def blocks_per_slot(self) -> int:
        return -(-self.most_tokens // self.block_size)

    @functools.cached_property
    def pool_sizes(self) -> list[int]:
        """The blocks that a replica's pool may have. There are more sizes if idle blocks cost."""
        most = self.blocks_per_slot
        per_slot = {1 << power for power in range(most.bit_length())}
        if not self.spec.cache.reads_idle_blocks:
            return [self.slots * count for count in sorted(per_slot | {most})]
        per_slot |= {3 * count for count in per_slot if 3 * count < most}
        sizes = [self.slots * count for count in sorted(per_slot | {most})]
        model = self.spec.architecture
        block = self.block_size * model.cached_per_token
        small = [size for size in sizes if size * block <= _SMALL_POOL * model.parameters]
        return sizes[max(len(small) - 1, 0) :]

    def rows(self, sequences: int) -> int:
        """The batch size for so many sequences on the busiest replica."""
        if self.spec.backend.static_decoding:
            return self.slots
        step = -(-self.slots // self.layout.sizes)
        return min(round_up(max(sequences, 1), step), self.slots)

    def drafts(self, rows: int) -> int:
        """Unless the config says, as many as leave the step bound by memory."""
        if not self.can_rewind:
            return 0
        if self.config.rollout.drafts >= 0:
            return min(self.config.rollout.drafts, self.limits.response - 1)
        if self.limits.response < _SHORTEST_LONG_RESPONSE:
            return 0
        fitting = self.spec.backend.step_tokens // rows - 1
        return max(min(fitting, _MOST_CHOSEN_DRAFTS), 0)

    @functools.cached_property
    def most_drafts(self) -> int:
        """Those of the smallest batch, which has the most room for them."""
        return self.drafts(self.rows(1))

    @property
    def drafting(self) -> bool:
        """Whether any step has drafts."""
        return self.most_drafts > 0

    @property
    def drafted_prompt_tokens(self) -> int:
        """How much of a prompt's end the devices keep. Without drafts they need its last token."""
        return min(self.limits.prompt, _DRAFTED_PROMPT_TOKENS) if self.drafting else 1

    @property
    def text_length(self) -> int:
        """The tokens that the devices keep of a sequence."""
        return self.drafted_prompt_tokens + self.limits.response

    @functools.cached_property
    def burst(self) -> int:
        """The steps that the devices take without the host."""
        chosen = _BURST_WITH_DRAFTS if self.drafts(self.slots) else self.spec.backend.burst
        return self.config.rollout.burst or chosen

    def step(self, sequences: int, prompts_wait: bool = True) -> StepShape:
        """The decode step for so many sequences on the busiest replica."""
        backend = self.spec.backend
        rows = self.rows(sequences)
        drafts = self.drafts(rows)
        without_chunk = StepShape(rows, drafts, rows * (1 + drafts), chunk=0, context=0)
        chunk = min(_LARGEST_CHUNK, backend.step_tokens - rows)
        long_responses = self.limits.response >= _SHORTEST_LONG_RESPONSE
        if not (backend.chunked_prefill and long_responses and chunk >= _LARGEST_CHUNK // 2):
            return without_chunk
        tokens = max(without_chunk.tokens, rows + chunk)
        # Where a chunk needs no tokens beyond the drafts', one program serves all bursts.
        if tokens > without_chunk.tokens and not prompts_wait:
            return without_chunk
        context = min(self.limits.prompt, _LONGEST_CHUNKED_PROMPT)
        return StepShape(rows, drafts, tokens, chunk, context)

    @functools.cached_property
    def layout(self) -> Layout:
        return batch_layout(self.config, self.spec, sum(self.limits))

    @property
    def prefill_layout(self) -> Layout:
        """Few shapes, since only attention sees a pack's padding.

        Unrolled layers compile slowly, so they get one: half a pack, as a burst admits few prompts.
        """
        layout = self.layout
        if self.spec.backend.static_decoding:
            return dataclasses.replace(layout, tokens=-(-layout.tokens // 2), sizes=1)
        return dataclasses.replace(layout, sizes=min(layout.sizes, 2))

    def prefill_room(self, tokens: int) -> int:
        """The padded count of a pack's fresh tokens. Steps are fine, since a burst admits few."""
        layout = self.layout
        if self.spec.backend.static_decoding:  # A quarter suits conversations, mostly cached.
            whole = self.prefill_layout.tokens
            quarter = -(-whole // 4)
            return round_up(tokens, quarter if layout.sizes > 1 and tokens <= quarter else whole)
        sizes = max(layout.sizes, min(layout.sizes**2, layout.tokens // _FINEST_PREFILL_STEP))
        step = -(-layout.tokens // sizes)
        if sizes > 1 and tokens <= _FINEST_PREFILL_STEP:
            step = min(step, _FINEST_PREFILL_STEP)
        return round_up(tokens, step)
