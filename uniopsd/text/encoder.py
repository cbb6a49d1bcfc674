"""Tokenises in batches, and nothing twice.

An agent's prompts repeat their instructions, their history and their words. A tokenizer never
merges across an added token, and most never across the start of a word. So a text is cut at
such places, and only the pieces that are new go to the tokenizer. The ids are its own.
"""

from __future__ import annotations

import array
import itertools
import re
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from uniopsd.records import Ids
from uniopsd.text.control import QUOTE, ControlTokens

if TYPE_CHECKING:
    import tokenizers

_MOST_CHARACTERS = 2**24  # of remembered sections: two of the paper's updates
_MOST_WORD_CHARACTERS = 2**21
# A word ends where a space follows a visible ASCII character.
_WORD = re.compile(r" *[^ ]+(?:(?<![!-~]) +[^ ]*)*| +")
_WORD_ENDS = "a", "the", "B", "7", "1234", ".", "it'", "'s", ">", "\n\n-", "é  )"
_WORD_STARTS = " ", " a", " the", " B", " 7", " .", " 's", "  a", " \n", " \n\n a", " é", " 中"


class _Memory:
    """The ids of pieces of text, as bytes, which join quickly. It starts afresh when it is full."""

    def __init__(self, encode: Callable[[list[str]], list[bytes]], most_characters: int) -> None:
        self._encode = encode
        self._most_characters = most_characters
        self._characters = 0
        self._known: dict[str, bytes] = {}

    def joined(self, texts: list[list[str]]) -> list[bytes]:
        """The ids of each text, which is given as its pieces."""
        if self._characters > self._most_characters:
            self._known.clear()
            self._characters = 0
        new = list(set(itertools.chain.from_iterable(texts)).difference(self._known))
        if new:
            self._known.update(zip(new, self._encode(new), strict=True))
            self._characters += sum(map(len, new))
        return [b"".join(map(self._known.__getitem__, pieces)) for pieces in texts]


def _as_bytes(ids: Iterable[int]) -> bytes:
    return array.array("i", ids).tobytes()


def _stands_alone(token: tokenizers.AddedToken, added: Collection[tokenizers.AddedToken]) -> bool:
    """Whether the token is found wherever its text is, and leaves the text before it alone."""
    text = token.content
    if token.lstrip or token.single_word or token.normalized or text[0].isspace():
        return False
    overlapping = (other.content for other in added if text[0] in other.content[1:])
    endings = (other[start:] for other in overlapping for start in range(1, len(other)))
    return not any(ending.startswith(text) or text.startswith(ending) for ending in endings)


def _keeps_words_apart(backend: tokenizers.Tokenizer) -> bool:
    """Whether a text's ids are those of its words, one after another."""
    for token in backend.get_added_tokens_decoder().values():
        if token.rstrip or token.single_word or len(_WORD.findall(token.content)) > 1:
            return False
    if backend.pre_tokenizer is None:
        return False

    def split(text: str) -> list[str]:
        normal = backend.normalizer.normalize_str(text) if backend.normalizer else text
        return [piece for piece, _ in backend.pre_tokenizer.pre_tokenize_str(normal)]

    pairs = itertools.product(_WORD_ENDS, _WORD_STARTS)
    return all(split(left + right) == split(left) + split(right) for left, right in pairs)


class Encoder:
    """Text to ids. A section is a control token of the template's and the text up to the next."""

    def __init__(self, backend: tokenizers.Tokenizer, control: ControlTokens, frame: str) -> None:
        self._backend = backend
        self._control = control
        added = backend.get_added_tokens_decoder()
        starts = [
            re.escape(text)
            for index, text in control.texts.items()
            if text in frame and _stands_alone(added[index], added.values())
        ]
        self._section_start = re.compile("|".join(starts) or "(?!)")
        self._words = _Memory(self._tokenised, _MOST_WORD_CHARACTERS)
        encode_sections = self._by_words if _keeps_words_apart(backend) else self._tokenised
        self._sections = _Memory(encode_sections, _MOST_CHARACTERS)

    def encode(self, texts: Sequence[str]) -> list[Ids]:
        """The ids of each text, in arrays that cannot be written to."""
        encoded = self._sections.joined([self._sections_of(text) for text in texts])
        return [np.frombuffer(ids, np.int32) for ids in encoded]

    def _sections_of(self, text: str) -> list[str]:
        if not text.isascii():
            text = text.encode(errors="replace").decode()  # Lone surrogates would raise.
        cuts = [0, *(match.start() for match in self._section_start.finditer(text)), len(text)]
        return [text[start:end] for start, end in itertools.pairwise(cuts) if start < end]

    def _by_words(self, sections: list[str]) -> list[bytes]:
        words = [[text] if QUOTE in text else _WORD.findall(text) for text in sections]
        return self._words.joined(words)

    def _tokenised(self, texts: list[str]) -> list[bytes]:
        encodings = self._backend.encode_batch_fast(texts, add_special_tokens=False)
        return [
            _as_bytes(self._control.encode_quoted(text) if QUOTE in text else encoding.ids)
            for text, encoding in zip(texts, encodings, strict=True)
        ]
