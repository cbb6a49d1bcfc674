"""The responses that hold a turn's admissible actions, as a trie of tokens."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

from uniopsd.errors import UserError
from uniopsd.records import Allowed
from uniopsd.text.chat import Chat

Trie = dict[int, "Trie"]  # from each allowed token, in ascending order, to what may follow it


class Choices(NamedTuple):
    """Every response closes with the end token, so one action may be the start of another."""

    trie: Trie
    responses: dict[tuple[int, ...], str]  # by their tokens

    def allowed_along(self, tokens: Sequence[int]) -> Allowed:
        """The mask at each token of one of the responses."""
        node = self.trie
        allowed = []
        for token in tokens:
            allowed.append(list(node))
            node = node[token]
        return allowed


@functools.lru_cache(1024)  # A group's episodes often stand before the same choice.
def choices_among(responses: tuple[str, ...], chat: Chat) -> Choices:
    """The constraint that allows these responses and no others."""
    if not chat.end_tokens:
        raise UserError("rollout.constrain needs an end token. Give the tokenizer an eos_token.")
    by_tokens = {tuple(chat.response_ids(text).tolist()): text for text in responses}
    longest = max(by_tokens, key=len)
    if len(longest) > chat.limits.response:
        raise UserError(
            f"The admissible action in {by_tokens[longest]!r} takes {len(longest)} tokens, and a "
            f"response may have {chat.limits.response}. Raise rollout.max_response_tokens, or "
            "turn rollout.constrain off."
        )
    trie: Trie = {}
    for tokens in sorted(by_tokens):
        node = trie
        for token in tokens:
            node = node.setdefault(token, {})
    return Choices(trie, by_tokens)
