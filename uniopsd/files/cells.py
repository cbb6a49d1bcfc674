"""Reads the values that a CSV cell holds as text."""

import ast
import json
import re
import warnings
from typing import Any

_QUOTED = re.compile(r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\"""", re.DOTALL)
_ONLY_LITERALS = re.compile(r"(?:[-+\d\s.,:=e()\[\]{}]|array|dtype|object|None|True|False)*+")
_WITHOUT_COMMAS = re.compile(r"[\d.}\]]\s+[-\d{\[]|array\(")


class PrintedArray(ValueError):
    """Completes the sentence "The cell ..."."""


def structure_in(cell: Any) -> Any:
    """The list or object that a cell spells in JSON or Python. Any other cell stays as it is."""
    text = cell.strip() if isinstance(cell, str) else ""
    if text[:1] + text[-1:] not in ("[]", "{}"):
        return cell
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        pass
    # Python would join the strings of ['Paris' 'Lyon'] into one.
    outline = _QUOTED.sub(" 0 ", text)
    if _ONLY_LITERALS.fullmatch(outline) and _WITHOUT_COMMAS.search(outline):
        raise PrintedArray(
            f"holds a list without commas, as NumPy prints an array: {text!r:.50}. Write it as "
            "JSON, or save the table as Parquet or JSON Lines"
        )
    try:
        with warnings.catch_warnings(action="ignore"):  # of backslashes in what is only text
            return json.loads(json.dumps(ast.literal_eval(text)))  # Refuses sets and `...`.
    except (ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
        return cell


def value_in(cell: str) -> Any:
    """The same for a cell that may also spell a number, or true or false."""
    try:
        return json.loads(cell.lower()) if cell.strip()[:1] not in '[{"' else structure_in(cell)
    except json.JSONDecodeError:
        return cell
