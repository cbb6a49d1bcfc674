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
_PICTURE = rf"\p{{Extended_Pictographic}}{_MARKS}"
_TOKEN = regex.compile(
    rf"{_JOINER}*+{_RUN}(?:{_JOINER}++{_RUN})*+{_JOINER}*+"
    + rf"|{_JOINER}++(*SKIP)(*FAIL)"
    + rf"|(?:\p{{Line_Break=Complex_Context}}{_MARKS})++"
    + rf"|[\p{{Script=Han}}\p{{Script=Hiragana}}]{_MARKS}"
    + rf"|{_PICTURE}(?:(?<=\u200d){_PICTURE})*+"
    + r"|\p{WB=Regional_Indicator}{2}"
)
# Java lowers one character at a time, where Python would give two or look at the context.
_LOWER_ALONE = str.maketrans("İΣ", "iσ")

_PORTER = Stemmer.Stemmer("porter", 0)
_HAS_SYLLABLE = regex.compile(r"[aeiou][^aeiou]|[^aeiouy]y[^aeiouy]")
_RARE_DOUBLE = regex.compile(r"(.*([^aeiouylsz])\2)(?:ed|ing)s?")


def stem(word: str) -> str:
    """Porter's stemmer as he distributes it, which departs from Snowball's in four rules."""
    if len(word) <= 2:
        return word
    root = _PORTER.stemWord(word)
    if root.endswith("logi") and _HAS_SYLLABLE.search(root[:-4]):
        return root[:-1]
    if root.endswith("bli") and _HAS_SYLLABLE.search(root[:-3]):
        return _PORTER.stemWord(f"{root[:-1]}e")
    if root != word and (double := _RARE_DOUBLE.fullmatch(word)) and double[1] == root:
        return root[:-1]
    return root


def tokenise(text: str) -> list[str]:
    """The words, numbers, ideographs and emoji of `text`, unchanged."""
    return [
        token[start : start + MAX_TOKEN_CHARS]
        for token in _TOKEN.findall(text)
        for start in range(0, len(token), MAX_TOKEN_CHARS)
    ]


def analyse(text: str) -> list[str]:
    """The terms of `text`: lower case, without possessives or stop words, and stemmed."""
    words = (token.translate(_LOWER_ALONE).lower() for token in tokenise(text))
    words = (word[:-2] if word.endswith(("'s", "’s", "＇s")) else word for word in words)
    return [stem(word) for word in words if word not in STOP_WORDS]
