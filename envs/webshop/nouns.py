"""The nouns of a title, by which the score judges whether two products are of one type."""

import functools
import importlib.util
import re
from collections.abc import Callable
from typing import Any

from uniopsd.errors import UserError

from ..index.analysis import STOP_WORDS

Nouns = Callable[[str], list[str]]

MODEL = "en_core_web_sm"
INSTALL = f"`pip install 'uniopsd[spacy]'`, then `python -m spacy download {MODEL}`"

_WORD = re.compile(r"[^\W_]+")
_FUNCTION_WORDS = STOP_WORDS | {
    *("about", "all", "any", "down", "each", "from", "her", "his", "its", "my", "off", "our"),
    *("out", "over", "per", "than", "under", "up", "without", "you", "your"),
}


def content_words(title: str) -> list[str]:
    """The stand-in for a tagger: every word but numbers, single letters and function words."""
    words = _WORD.findall(title.lower())
    return [w for w in words if len(w) > 1 and not w[0].isdigit() and w not in _FUNCTION_WORDS]


@functools.cache
def load_tagger() -> Any:
    """spaCy's pipeline, loaded once per process."""
    try:
        return importlib.import_module("spacy").load(MODEL, exclude=["ner", "lemmatizer"])
    except (ImportError, OSError, ValueError) as error:
        raise UserError(
            f"Cannot load spaCy's {MODEL} ({error}). Run {INSTALL}, "
            "or set env.title_nouns=words to score without it."
        ) from None


def tagged_nouns(title: str) -> list[str]:
    return [token.text.lower() for token in load_tagger()(title) if token.pos_ in ("NOUN", "PROPN")]


NOUNS: dict[str, Nouns] = {"spacy": tagged_nouns, "words": content_words}


@functools.cache
def best_installed() -> str:
    """The key of `NOUNS` that `auto` stands for."""
    return "spacy" if all(map(importlib.util.find_spec, ("spacy", MODEL))) else "words"
