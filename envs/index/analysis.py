"""Turns text into terms as Lucene's English analyser does."""

import regex
import Stemmer

STOP_WORDS = frozenset(
    "a an and are as at be but by for if in into is it no not of on or such that the their then "  # noqa: SIM905
    "there these they this to was will with".split()
)
MAX_TOKEN_CHARS = 255

# Word boundaries of Unicode's annex 29, with Lucene's additions for Asian scripts and emoji.
_MARKS = r"[\p{WB=Extend}\p{WB=Format}\p{WB=ZWJ}]*+"
_LETTER = rf"(?:[\p{{WB=ALetter}}\p{{WB=Hebrew_Letter}}]{_MARKS})"
_DIGIT = rf"(?:\p{{WB=Numeric}}{_MARKS})"
_JOINER = rf"(?:\p{{WB=ExtendNumLet}}{_MARKS})"
_INNER = r"\p{WB=MidNumLet}\p{WB=Single_Quote}"
_LETTERS = rf"{_LETTER}++(?:[\p{{WB=MidLetter}}{_INNER}]{_MARKS}{_LETTER}++)*+"
_NUMBER = rf"{_DIGIT}++(?:[\p{{WB=MidNum}}{_INNER}]{_MARKS}{_DIGIT}++)*+"
_RUN = rf"(?:(?:\p{{WB=Katakana}}{_MARKS})++|(?:{_LETTERS}|{_NUMBER})++)"
# Lucene's tables are older than Unicode 17, which no longer counts stars and the like as emoji.
_FORMER_EMOJI = r"\u2388\u2605\u2607-\u2612\u2614-\u2685\u2690-\u2705\u2708-\u2712\u2765-\u2767"
_PICTURE = rf"[\p{{Extended_Pictographic}}{_FORMER_EMOJI}]{_MARKS}"
_TOKEN = regex.compile(
    rf"{_JOINER}*+{_RUN}(?:{_JOINER}++{_RUN})*+{_JOINER}*+"
    + rf"|{_JOINER}++(*SKIP)(*FAIL)"
    + rf"|(?:\p{{Line_Break=Complex_Context}}{_MARKS})++"
    + rf"|[\p{{Script=Han}}\p{{Script=Hiragana}}]{_MARKS}"
    + rf"|{_PICTURE}(?:(?<=\u200d){_PICTURE})*+"
    + r"|\p{WB=Regional_Indicator}{2}"
)
_OUTER_PUNCTUATION = "\"'(),.:;!?\n"

_PORTER = Stemmer.Stemmer("porter", 0)
_HAS_SYLLABLE = regex.compile(r"[aeiou][^aeiou]|[^aeiouy]y[^aeiouy]")
_RARE_DOUBLES = tuple(2 * consonant for consonant in "chjkqvwx")


def stem(word: str) -> str:
    """Porter's stemmer as he distributes it, which departs from Snowball's in four rules."""
    if len(word) <= 2:
        return word
    root = _PORTER.stemWord(word)
    if root.endswith(("logi", "bli")) and not word.endswith("ie"):
        if root.endswith("logi") and _HAS_SYLLABLE.search(root[:-4]):
            return root[:-1]
        if root.endswith("bli") and _HAS_SYLLABLE.search(root[:-3]):
            return _PORTER.stemWord(f"{root[:-1]}e")
    if root.endswith(_RARE_DOUBLES) and word[len(root) :] in ("ed", "eds", "ing", "ings"):
        return root[:-1]
    return root


def tokenise(text: str) -> list[str]:
    """The words, numbers, ideographs and emoji of `text`, unchanged."""
    bare = text.strip(_OUTER_PUNCTUATION)
    if bare.isascii() and bare.isalnum() and len(bare) <= MAX_TOKEN_CHARS:  # Most calls end here.
        return [bare]
    return [
        token[start : start + MAX_TOKEN_CHARS]
        for token in _TOKEN.findall(text)
        for start in range(0, len(token), MAX_TOKEN_CHARS)
    ]


def analyse(text: str) -> list[str]:
    """The terms of `text`: lower case, without possessives or stop words, and stemmed."""
    terms = []
    # Java lowers each character alone, where Python would give two or look at the context.
    for token in tokenise(text.replace("İ", "i").replace("Σ", "σ").lower()):
        word = token[:-2] if token.endswith(("'s", "’s", "＇s")) else token
        if word not in STOP_WORDS:
            terms.append(stem(word))
    return terms
