"""Rewards for `Prompts-v0`. Each compares a response's answer with the row's `answer` column."""

import math
import re
from fractions import Fraction
from typing import Any

_MARKED = re.compile(
    r"<answer>(.*?)</answer>|\\boxed\{((?:[^{}]|\{[^{}]*\})*)\}|####(.*)", re.DOTALL
)
_NUMBER = re.compile(
    r"(?:(?<![\w)])-)?(?:\d{1,3}(?:,\d{3})+(?!\d)|\d+|(?=\.\d))(?:\.\d+)?(?:e[-+]?\d{1,3}\b|/[1-9]\d*)?",
    re.IGNORECASE | re.ASCII,
)


def _final(text: str) -> str:
    """The last marked answer, or else all that follows the thought."""
    text = text.rpartition("</think>")[2]
    return "".join(marked[-1]) if (marked := _MARKED.findall(text)) else text


def _accepted(answer: Any) -> list[Any]:
    answers = answer if isinstance(answer, list) else [answer]
    if not (answers := [x for x in answers if x is not None and str(x).strip()]):
        raise ValueError("the answer is empty")
    return answers


def _plain(value: Any) -> str:
    value = int(value) if isinstance(value, float) and value.is_integer() else value
    return " ".join(str(value).casefold().split()).removesuffix(".")


def exact_match(response: str, /, answer: Any, **_: Any) -> float:
    """1 if the texts are equal but for case, spacing and a full stop. `answer` may be a list."""
    return float(_plain(_final(response)) in map(_plain, _accepted(answer)))


def _last_number(text: str) -> float | None:
    text = re.sub(r"\\d?frac\{(\d+)\}\{(\d+)\}", r"\1/\2", text.replace("−", "-").replace("$", ""))
    try:
        top, _, bottom = _NUMBER.findall(text)[-1].replace(",", "").partition("/")
        return float(Fraction(top) / Fraction(bottom or 1))
    except (IndexError, OverflowError, ValueError):
        return None


def numeric(response: str, /, answer: Any, **_: Any) -> float:
    """1 if the response's last number is the answer's: to six digits, unless that is whole."""
    given, right = _last_number(_final(response)), False
    for accepted in _accepted(answer):
        # Spreadsheets in many countries write 3,5.
        text = re.sub(r"^(-?\d+),(\d{1,2}|\d{4,})$", r"\1.\2", _final(str(accepted)).strip())
        if (wanted := _last_number(text)) is None:
            raise ValueError(f"the answer {accepted!r} holds no number")
        tolerance = 0 if wanted.is_integer() else 1e-6
        right |= given is not None and math.isclose(given, wanted, rel_tol=tolerance)
    return float(right)
