"""Finds the final answer in a response, or in a worked solution."""

import re
from typing import NamedTuple

_BOX = re.compile(r"\\(?:boxed|fbox)(?![A-Za-z])\s*")
_BRACE = re.compile(r"\\.|[{}]", re.DOTALL)  # An escaped brace is skipped with its backslash.
_HASH_MARK = re.compile(r"(?<!#)####(?!#)\s*(.*)")
_ANSWER_LINE = re.compile(
    r"^[#* \t]*+(?:final )?answer[* ]*+:(?:\*\*(?=\s))?\s*+(?:the (?:final )?answer is:? *)?(.+)",
    re.IGNORECASE | re.MULTILINE,
)
_ONLY_A_NUMBER = re.compile(r"[-−$*\s]*\.?\d[\d,./]*[%$*\s]*")
_HEADING_TEXT = re.compile(r"\W*(step|part|case|method|section)\b|\W*\d+[.)]\s+\w|.*:\W*$", re.I)
_HEADING_LINE = re.compile(r"^ {0,3}#{1,6} .*\n?", re.MULTILINE)
_STYLE = re.compile(r"\\(?:text(?:bf|it|rm|normal)?|math(?:bf|rm|it)|mbox)\s*\{([^{}]*)\}")
_WORD = re.compile(r"(?<![\\{A-Za-z])[A-Za-z]{2,}|[\u4e00-\u9fff]{2}")
_MOST_NESTED_MARKS = 8
_ENCLOSURES = ("**", "**"), ("$$", "$$"), ("$", "$"), (r"\(", r"\)"), (r"\[", r"\]"), ("`", "`")


class Answer(NamedTuple):
    text: str
    marked: bool  # False if nothing marks it, and `text` is all that follows the thought


class _Mark(NamedTuple):
    end: int  # its place in the text
    content: str | None  # None for a box that is never closed


def final_answer(response: str) -> Answer | None:
    """What the last mark after the thought holds. None if a thought or a box was cut off."""
    text = response.rpartition("</think>")[2]
    if "<think>" in text:
        return None
    for depth in range(_MOST_NESTED_MARKS):  # One mark may lie within another.
        mark = _last_mark(text)
        if mark is None:
            return Answer(text.strip(), marked=depth > 0)
        if mark.content is None:
            return None
        text = mark.content
    return None


def is_worked_solution(answer: Answer) -> bool:
    """Whether it is unmarked prose, in which no rule can tell the result from the steps."""
    if answer.marked:
        return False
    words = len(_WORD.findall(answer.text))
    has_steps = "\n" in answer.text or len(re.findall(r"\d[\d.,]*", answer.text)) > 1
    return words >= 8 or (words >= 3 and has_steps)


def without_headings(text: str) -> str:
    """The text without Markdown's headings, unless a heading is itself the answer."""
    end = len(text.rstrip())

    def kept(heading: re.Match[str]) -> str:
        is_last = heading.end() >= end
        return heading[0] if is_last and not _HEADING_TEXT.match(heading[0]) else ""

    return _HEADING_LINE.sub(kept, text)


def without_styles(text: str, gap: str = "") -> str:
    r"""Takes the text out of `\text{...}` and its kin, and sets it off by `gap`."""
    for _ in range(2):  # as in \textbf{\text{...}}
        text = _STYLE.sub(rf"{gap}\1{gap}", text)
    return text


def without_enclosure(text: str) -> str:
    """Takes the text out of the bold type or the maths delimiters that enclose all of it."""
    for opening, closing in _ENCLOSURES:
        inner = text[len(opening) : -len(closing)]
        if text.startswith(opening) and text.endswith(closing) and inner and closing not in inner:
            text = inner.strip()
    return text


def _last_mark(text: str) -> _Mark | None:
    hash_marks = [_Mark(found.end(), found[1]) for found in _HASH_MARK.finditer(text)]
    answer_lines = list(map(_answer_line, _ANSWER_LINE.finditer(text)))
    # `####` may begin a heading, and `Answer:` a solution. Only a number is surely an answer.
    numbers = [
        mark for mark in hash_marks + answer_lines if _ONLY_A_NUMBER.fullmatch(mark.content or "")
    ]
    last_line = [mark for mark in answer_lines[-1:] if not text[mark.end :].strip()]
    if sure := [*last_line, *_last_tag(text), *_last_box(text), *numbers]:
        return max(sure, key=lambda mark: mark.end)
    if hash_marks:
        last = hash_marks[-1]
        if last.content and not text[last.end :].strip() and not _HEADING_TEXT.match(last.content):
            return last
    return None


def _answer_line(line: re.Match[str]) -> _Mark:
    content = line[1].rstrip()
    closes_bold_line = content.count("**") == 1
    return _Mark(line.end(), content.replace("**", "") if closes_bold_line else content)


def _last_tag(text: str) -> list[_Mark]:
    closing = text.rfind("</answer>")
    opening = text.rfind("<answer>", 0, max(closing, 0))
    if opening < 0:
        return [_Mark(len(text), None)] if "<answer>" in text else []
    content = text[opening + len("<answer>") :].partition("</answer>")[0]
    return [_Mark(closing, content)]


def _last_box(text: str) -> list[_Mark]:
    for box in reversed(list(_BOX.finditer(text))):
        mark = _argument(text, box.end())
        if mark.content is None or mark.content.strip():  # An empty box repeats the instructions.
            return [mark]
    return []


def _argument(text: str, start: int) -> _Mark:
    r"""The argument of a LaTeX command: a group in braces, or a number as in `\boxed 5`."""
    if not text.startswith("{", start):
        number = re.compile(r"(-?\d+(\.\d+)?)?").match(text, start)
        return _Mark(start, number[0] if number else "")
    depth = 0
    for brace in _BRACE.finditer(text, start):
        depth += {"{": 1, "}": -1}.get(brace[0], 0)
        if depth == 0:
            return _Mark(brace.end(), text[start + 1 : brace.start()])
    return _Mark(len(text), None)
