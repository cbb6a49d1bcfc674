"""Text to tokens and back: prompts, prefixes and responses, within the limits on length."""

import bisect
import dataclasses
import functools
import logging
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from uniopsd.config import Config
from uniopsd.errors import UserError
from uniopsd.model.hub.description import start_tokens
from uniopsd.records import Ids, Message, Row, Taught, Turn
from uniopsd.rollout.control import ControlTokens
from uniopsd.rollout.messages import user_message, with_system_prompt
from uniopsd.rollout.template import PROBE, Template

logger = logging.getLogger(__name__)


class Limits(NamedTuple):
    """Most tokens in a prompt, a response and a teacher's prefix."""

    prompt: int
    response: int
    prefix: int


def token_limits(config: Config, positions: int) -> Limits:
    """The configured limits, lowered where together they exceed the model's positions."""
    rollout = config.rollout
    asked = Limits(
        rollout.max_prompt_tokens, rollout.max_response_tokens, config.teacher.max_prefix_tokens
    )
    if sum(asked) <= positions:
        return asked
    response = min(asked.response, positions // 2)
    prefix = min(asked.prefix, max(positions // 8, positions - response - asked.prompt))
    limits = Limits(min(asked.prompt, positions - response - prefix), response, prefix)
    logger.warning(
        "The model has %d positions, so prompts are limited to %d tokens, responses to %d and "
        "teacher prefixes to %d.",
        positions,
        *limits,
    )
    return limits


def cut_middle(text: str, fits: Callable[[str], bool]) -> str:
    """As much of the start and the end of `text` as fits; empty if nothing does."""

    def ends(kept: int) -> str:
        return f"{text[:kept]} ... {text[len(text) - kept :]}" if kept else ""

    most = bisect.bisect_left(range(1, len(text) // 2), True, key=lambda n: not fits(ends(n)))
    return ends(most)


class Fitted(NamedTuple):
    """A prompt within the limit on length. A `Turn` has these fields too."""

    prompt: str
    prompt_ids: Ids
    shortened: bool
    conversation: bool = False


@dataclasses.dataclass(eq=False)
class Chat:
    """A text prompt is a fresh chat of one user message. `conversation` handles lists."""

    tokenizer: Any
    end_tokens: tuple[int, ...]
    limits: Limits
    template_options: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    system_prompt: str = ""
    stops: Sequence[str] = ()

    def __post_init__(self) -> None:
        self.template = Template(self.tokenizer, self.template_options)
        self.control = ControlTokens(self.tokenizer, self.template.frame, self.end_tokens)
        # A chat template writes its own start token, or else the model was trained without one.
        self.start_ids = [] if self.tokenizer.chat_template else start_tokens(self.tokenizer)
        # A group's episodes often see the same prompt.
        self._rendered = functools.lru_cache(4096)(lambda x: self.render([user_message(x)]))
        self.encode = functools.lru_cache(4096)(
            lambda x: np.array(self.control.encode(x), np.int32)
        )
        least = self.template.frame.replace(PROBE, self.system_prompt)
        if len(self.encode(least)) > self.limits.prompt:
            raise UserError(
                f"The chat template alone is longer than the {self.limits.prompt} tokens that a "
                "prompt may have. Raise rollout.max_prompt_tokens."
            )

    def render(self, messages: list[Message], tools: list[Any] | None = None) -> str:
        messages = with_system_prompt(messages, self.system_prompt)
        return self.template.render(*self.control.quoted([messages, tools]))

    def joined(self, *parts: Any) -> Ids:
        return np.concatenate([self.start_ids, *parts]).astype(np.int32)

    def prompt_ids(self, prompt: str, prefix: str = "") -> Ids:
        """A teacher's prefix follows the start token, and is tokenised with the chat after it."""
        text, start = self._rendered(prompt), len(self.template.start)
        return self.joined(self.encode(text[:start] + self.control.quoted(prefix) + text[start:]))

    def response_ids(self, response: str) -> Ids:
        """A response that was not sampled freely: a demonstration, or an admissible one."""
        if opening := self.template.opening:
            response = response.removeprefix(opening).removeprefix(opening.strip())
        ids = self.encode(self.control.quoted(response))
        return np.append(ids, np.array(self.end_tokens[:1], np.int32))

    def fits(self, prompt: str) -> bool:
        return len(self.prompt_ids(prompt)) <= self.limits.prompt

    def fitted(self, prompt: str) -> Fitted:
        """The prompt, without its middle if it is too long."""
        kept = prompt if self.fits(prompt) else cut_middle(prompt, self.fits)
        if not len(ids := self.prompt_ids(kept)):
            raise UserError(
                "A prompt is empty, and the chat template adds nothing to it. Have the environment "
                "give some text, or set rollout.system_prompt."
            )
        return Fitted(kept, ids, kept != prompt)

    def under(self, prefix: str, turn: Fitted | Turn) -> Taught:
        """The turn's prompt after a prefix, which has a budget of its own."""

        def ids_with(text: str) -> Ids:
            if not turn.conversation:
                return self.prompt_ids(turn.prompt, text)
            start = len(self.joined(self.encode(self.template.start)))
            return np.insert(turn.prompt_ids, start, self.encode(self.control.quoted(text)))

        def fits(text: str) -> bool:
            return len(ids_with(text)) <= len(turn.prompt_ids) + self.limits.prefix

        kept = prefix if fits(prefix) else cut_middle(prefix, fits)
        return Taught(kept, ids_with(kept), kept != prefix)

    def taught(self, rows: Sequence[Row], prefixes: Sequence[str]) -> dict[int, Taught]:
        """The teacher's prompt for each row that has a prefix."""
        pairs = enumerate(zip(rows, prefixes, strict=True))
        taught = {index: self.under(prefix, row.turn) for index, (row, prefix) in pairs if prefix}
        return {index: x for index, x in taught.items() if x.prefix}

    def decode(self, ids: Sequence[int] | Ids, special: bool = False) -> str:
        """Without control tokens, unless `special`."""
        kept = [x for x in np.asarray(ids).tolist() if special or x not in self.control.hidden]
        return self.tokenizer.backend_tokenizer.decode(kept, skip_special_tokens=False)

    def response(self, ids: Sequence[int] | Ids) -> str:
        """What the environment gets: also what the template wrote of it."""
        return self.template.opening + self.decode(ids)

    def stop_after(self, ids: Sequence[int]) -> int:
        """How many of the tokens it takes to complete a stop string; 0 if they hold none."""

        def stopped(count: int) -> bool:
            return any(map(self.decode(ids[:count]).__contains__, self.stops))

        if not (self.stops and stopped(len(ids))):
            return 0
        return bisect.bisect_left(range(len(ids)), True, key=stopped)

    def span(self, ids: Ids, tag: str) -> tuple[int, int]:
        """The tokens of a response's first `<tag>` span, tags included; all if `tag` is empty."""
        if not tag:
            return 0, len(ids)
        text = self.decode(ids).lower()
        start, end = text.find(f"<{tag}>"), text.find(f"</{tag}>")
        if not 0 <= start < end:
            return 0, 0

        def token_at(character: int) -> int:
            return bisect.bisect_right(
                range(len(ids)), character, key=lambda i: len(self.decode(ids[: i + 1]).lower())
            )

        return token_at(start), token_at(end + len(f"</{tag}>") - 1) + 1
