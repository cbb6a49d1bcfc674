"""Rewards for `Prompts-v0`. Each compares a response's answer with the row's `answer` column.

Their `check_row` attributes run on every row before training, as a user's own would.
"""

import re
import unicodedata
from collections.abc import Callable
from fractions import Fraction
from typing import Any, TypeVar

from uniopsd.errors import UserError

from . import verifier
from .answers import Answer, final_answer, is_worked_solution, without_enclosure, without_styles
from .quantities import number_in

__all__ = ["exact_match", "math", "numeric"]

_Reward = TypeVar("_Reward", bound=Callable[..., float])

_TOLERANCE = Fraction(1, 10**6)
_DECIMAL_COMMA = re.compile(r"^(-?\d+),(\d{1,2}|\d{4,})$")  # as in a spreadsheet's 3,5
_LEDGER_NEGATIVE = re.compile(r"\(\W?[\d.,]+\)|\W?[\d.,]+-")  # (3) or 3-
_WORD_OF_PROSE = re.compile(r"(?<![\\A-Za-z])[A-Za-z]{2,}\s|\d [A-Za-z]{3,}\.?\Z")
_VERIFIER = verifier.Verifier()


def _checked_by(check: Callable[..., object]) -> Callable[[_Reward], _Reward]:
    def attach(reward: _Reward) -> _Reward:
        reward.check_row = check  # type: ignore[attr-defined]
        return reward

    return attach


def _references(answer: Any) -> list[Answer]:
    """The accepted answers in a row's column. Each may be a whole worked solution."""
    references = []
    for accepted in answer if isinstance(answer, list | tuple) else [answer]:
        if isinstance(accepted, dict):
            raise ValueError("the answer is an object. Name its field in the option `columns`")
        if isinstance(accepted, float) and accepted.is_integer():
            accepted = Fraction(str(accepted))
        is_nan = accepted != accepted
        if accepted is not None and not is_nan and str(accepted).strip():
            text = str(accepted).strip()
            references.append(final_answer(text) or Answer(text, marked=False))
    if not references:
        raise ValueError("the answer is empty")
    return references


def _results(answer: Any) -> list[Answer]:
    """The same, where an answer is a result and cannot be a sentence."""
    references = _references(answer)
    for reference in filter(is_worked_solution, references):
        raise ValueError(
            f"the answer {reference.text!r:.60} is a worked solution that marks no result. Put "
            "that in \\boxed{}, or name the column that holds it in the option `columns`"
        )
    return references


def _check_text(answer: Any, solution: Any) -> None:
    """An `answer` may be a sentence. One that is taken from `solution` has to mark its result."""
    (_results if answer == solution else _references)(answer)


def _reference_numbers(answer: Any) -> list[Fraction]:
    numbers = []
    for reference in _results(answer):
        text = _DECIMAL_COMMA.sub(r"\1.\2", reference.text)
        if re.fullmatch("[0-9]{1,99}", text):  # The usual case needs no parsing.
            numbers.append(Fraction(int(text)))
            continue
        if _LEDGER_NEGATIVE.fullmatch(text):
            raise ValueError(f"the answer {text!r} may be negative. Write it as a plain number")
        number = number_in(Answer(text, reference.marked))
        if number is None:
            raise ValueError(
                f"the answer {text!r:.60} is no plain number. uniopsd_envs.rewards:math "
                "compares expressions"
            )
        numbers.append(number)
    return numbers


def _math_references(answer: Any) -> list[Answer]:
    if not verifier.is_installed():
        raise UserError("uniopsd_envs.rewards:math needs Math-Verify: pip install 'uniopsd[math]'.")
    return _results(answer)


def _plain(text: str) -> str:
    """Without what does not change an answer's meaning."""
    text = without_enclosure(text.removesuffix("."))
    text = without_styles(text)
    if "\\" in text:
        text = re.sub(r"\\[dt]frac", r"\\frac", text)
        text = re.sub(r"\\(left|right)(?![a-z])|\\[,;! ]|\s", "", text)
    text = unicodedata.normalize("NFC", text).casefold()
    return " ".join(text.split()).removesuffix(".")


@_checked_by(_check_text)
def exact_match(response: str, /, answer: str | float | list[str], **_: Any) -> float:
    """1 if the answers are the same text, but for case, spacing, styles and a full stop."""
    accepted = [_plain(reference.text) for reference in _references(answer)]
    given = final_answer(response)
    return float(given is not None and _plain(given.text) in accepted)


@_checked_by(_reference_numbers)
def numeric(response: str, /, answer: str | float | list[Any], **_: Any) -> float:
    """1 if the answers are the same number: exactly if it is whole, and else to six digits."""
    accepted = _reference_numbers(answer)
    given = final_answer(response)
    number = number_in(given) if given else None
    return float(number is not None and any(_agree(number, right) for right in accepted))


def _agree(number: Fraction, right: Fraction) -> bool:
    if right.denominator == 1:
        return number == right
    return abs(number - right) <= _TOLERANCE * max(abs(number), abs(right))


@_checked_by(_math_references)
def math(response: str, /, answer: str | float | list[str], **_: Any) -> float:
    """1 if Math-Verify finds the answers equivalent, as expressions, sets, intervals or tuples."""
    accepted = [_boxed(reference.text) for reference in _math_references(answer)]
    given = final_answer(response)
    if given is None or not given.text:
        return 0.0
    is_enclosed = given.marked and re.search(r"\\(boxed|fbox)|<answer>|####", response)
    is_prose = not is_enclosed and _WORD_OF_PROSE.search(given.text)
    text = given.text if is_prose else _boxed(given.text)
    return float(any(_VERIFIER.equivalent(reference, text) for reference in accepted))


def _boxed(text: str) -> str:
    """Math-Verify reads LaTeX only between delimiters."""
    text = without_enclosure(text.removesuffix("."))
    text = re.sub(r"^(-?[\d.]+)e([-+]?\d+)$", r"\1 \\times 10^{\2}", text)  # from a float
    has_delimiters = re.search(r"(?<!\\)\$.+(?<!\\)\$|\\\(.+\\\)", text)
    return text if has_delimiters else rf"\boxed{{{text}}}"
