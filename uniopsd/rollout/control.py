"""Control tokens frame a chat. Only the template may write them, and no environment reads them."""

import copy
import functools
import itertools
import re
from collections.abc import Collection
from typing import Any

_TAG = re.compile(r"</?[A-Za-z][\w-]*>")  # as protocols write them, unlike <|im_end|>
_THOUGHT = "<think>", "</think>"
_QUOTED = "\U0010fffd"  # a private character, which breaks a token's text up


class ControlTokens:
    def __init__(self, tokenizer: Any, frame: str, end_tokens: Collection[int]) -> None:
        self.backend, self.added = tokenizer.backend_tokenizer, tokenizer.added_tokens_decoder
        roles = (getattr(tokenizer, f"{x}_token_id") for x in ("bos", "eos", "pad", "unk"))
        self._unknown = tokenizer.unk_token if tokenizer.unk_token != tokenizer.eos_token else None
        named = {*roles, *end_tokens}

        def controls(index: int, text: str, special: bool) -> bool:
            if text in _THOUGHT or not text.strip():
                return index in named
            framing = text in frame and bool(re.fullmatch(r"[<\[].*[>\]]", text))
            return index in named or framing or (special and not _TAG.fullmatch(text))

        self.texts = {
            i: x.content for i, x in self.added.items() if controls(i, x.content, x.special)
        }
        self.hidden = {index for index in self.texts if self.added[index].special}
        patterns = [re.escape(text) for text in self.texts.values() if len(text) > 1]
        self._starts = re.compile(f"(?=(?:{'|'.join(patterns) or '(?!)'}))(.)", re.DOTALL)

    def quoted(self, value: Any) -> Any:
        """Text, or all text within a JSON value, in a form from which `encode` makes no control."""
        if isinstance(value, dict):
            return {self.quoted(key): self.quoted(x) for key, x in value.items()}
        if isinstance(value, list):
            return [self.quoted(x) for x in value]
        return self._starts.sub(rf"\1{_QUOTED}", value) if isinstance(value, str) else value

    @functools.cached_property
    def _literal(self) -> Any:
        literal = copy.deepcopy(self.backend)
        literal.add_special_tokens(list(self.texts.values()))
        literal.encode_special_tokens = True
        return literal

    def _is_added(self, token: tuple[int, Any]) -> bool:
        return token[0] in self.added and self.added[token[0]].content != self._unknown

    def encode(self, text: str) -> list[int]:
        text = text.encode(errors="replace").decode()  # Lone surrogates would raise.
        whole = self.backend.encode(text, add_special_tokens=False)
        if _QUOTED not in text:
            return whole.ids
        # A tokenizer takes the stretches between its added tokens one by one, and so may we.
        ids, end, tokens = list[int](), 0, zip(whole.ids, whole.offsets, strict=True)
        stretches = [[*x] for _, x in itertools.groupby(tokens, self._is_added)]
        for stretch, following in itertools.zip_longest(stretches, stretches[1:]):
            start, end = end, stretch[-1][1][1] if following else len(text)
            if _QUOTED in (part := text[start:end]):
                ids += self._literal.encode(part.replace(_QUOTED, ""), add_special_tokens=False).ids
            else:
                ids += [index for index, _ in stretch]
        return ids
