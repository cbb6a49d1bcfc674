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
_REMEDY = (
    "Run `pip install 'uniopsd[spacy]'`, and then `uniopsd prepare` with this config. Or choose "
    "env.title_nouns=words, which needs neither and scores some purchases otherwise than the paper."
)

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
        raise UserError(f"Cannot load spaCy's {MODEL} ({error}). {_REMEDY}") from None


def download_tagger() -> list[str]:
    """Installs spaCy's model if it is missing, and then names it."""
    if importlib.util.find_spec(MODEL):
        return []
    try:
        importlib.import_module("spacy.cli").download(MODEL)
    except ImportError as error:
        raise UserError(f"WebShop's reward needs spaCy ({error}). {_REMEDY}") from None
    except (OSError, SystemExit) as error:
        raise UserError(
            f"Cannot download spaCy's {MODEL} ({type(error).__name__}). Check the network, or "
            f"install it yourself, as by `python -m spacy download {MODEL}`."
        ) from None
    importlib.invalidate_caches()
    return [MODEL]


def tagged_nouns(title: str) -> list[str]:
    return [token.text.lower() for token in load_tagger()(title) if token.pos_ in ("NOUN", "PROPN")]


NOUNS: dict[str, Nouns] = {"spacy": tagged_nouns, "words": content_words}
