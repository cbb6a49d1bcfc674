"""Text to tokens and back: the chat template, and the limits on length."""

import bisect
import dataclasses
import functools
import logging
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from uniopsd.config import Config
from uniopsd.errors import UserError
from uniopsd.records import Ids, Row, Taught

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


@dataclasses.dataclass(eq=False)
class Chat:
    """Every turn is a fresh chat of one user message."""

    tokenizer: Any
    end_tokens: tuple[int, ...]
    limits: Limits

    def __post_init__(self) -> None:
        # A group's episodes often see the same prompt.
        self.render = functools.lru_cache(4096)(self._render)
        self.encode = functools.lru_cache(4096)(self._encode)
        if not self.fits(""):
            raise UserError(
                f"The chat template alone is longer than the {self.limits.prompt} tokens that a "
                "prompt may have. Raise rollout.max_prompt_tokens."
            )

    def _render(self, prompt: str) -> str:
        if not self.tokenizer.chat_template:
            return f"User: {prompt}\nAssistant:"
        messages = [{"role": "user", "content": prompt}]
        return self.tokenizer.apply_chat_template(
            messages, add_generation_prompt=True, tokenize=False
        )

    def _encode(self, text: str) -> Ids:
        text = text.encode(errors="replace").decode()  # Lone surrogates would raise.
        ids = self.tokenizer.backend_tokenizer.encode(text, add_special_tokens=False).ids
        return np.array(ids, np.int32)

    def prompt_ids(self, prompt: str, prefix: str = "") -> Ids:
        """A teacher's prefix stands before the whole chat, and is tokenised with it."""
        return self.encode(prefix + self.render(prompt))

    def response_ids(self, response: str) -> Ids:
        """A response that was not sampled freely: a demonstration, or an admissible one."""
        return np.append(self.encode(response), np.array(self.end_tokens[:1], np.int32))

    def fits(self, prompt: str) -> bool:
        return len(self.prompt_ids(prompt)) <= self.limits.prompt

    def fit_prompt(self, prompt: str) -> str:
        """The prompt, without its middle if it is too long."""
        return prompt if self.fits(prompt) else cut_middle(prompt, self.fits)

    def fit_prefix(self, prefix: str, prompt: str) -> str:
        """The prefix within its own budget. It never takes room from the prompt."""
        room = len(self.prompt_ids(prompt)) + self.limits.prefix

        def fits(text: str) -> bool:
            return len(self.prompt_ids(prompt, text)) <= room

        return prefix if fits(prefix) else cut_middle(prefix, fits)

    def taught(self, rows: Sequence[Row], prefixes: Sequence[str]) -> dict[int, Taught]:
        """The teacher's prompt for each row that has a prefix."""
        taught = {}
        for index, (row, whole) in enumerate(zip(rows, prefixes, strict=True)):
            if prefix := whole and self.fit_prefix(whole, row.turn.prompt):
                ids = self.prompt_ids(row.turn.prompt, prefix)
                taught[index] = Taught(prefix, ids, prefix != whole)
        return taught

    def decode(self, ids: Sequence[int] | Ids, special: bool = False) -> str:
        ids = np.asarray(ids).tolist()
        return self.tokenizer.backend_tokenizer.decode(ids, skip_special_tokens=not special)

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
