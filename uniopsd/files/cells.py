"""Reads the lists and objects that a CSV cell holds as text."""

import ast
import io
import json
import re
import tokenize
import warnings
from typing import Any

_ENDS_A_VALUE = {tokenize.STRING, tokenize.NUMBER}


def structure_in(cell: str) -> list[Any] | dict[str, Any] | None:
    """The list or object that JSON, Python or NumPy printed as `cell`; None for other text."""
    cell = cell.strip()
    if cell[:1] + cell[-1:] not in ("[]", "{}"):
        return None
    try:
        return json.loads(cell)
    except (ValueError, RecursionError):
        pass
    try:
        with warnings.catch_warnings(action="ignore"):  # of backslashes in what is only text
            value = ast.literal_eval(_as_python_literal(cell))
        return json.loads(json.dumps(value))  # Refuses sets, and the `...` of a shortened array.
    except (ValueError, TypeError, SyntaxError, RecursionError, MemoryError, tokenize.TokenError):
        return None


def _as_python_literal(printed: str) -> str:
    """pandas prints a column from Parquet as NumPy does: without commas, or as `array(...)`."""
    printed = re.sub(r"(?<=\]),\s+dtype=object(?=\))", "", printed)
    pieces = []
    after_value = False
    for token in tokenize.generate_tokens(io.StringIO(printed).readline):
        if token.string == "array" or not token.string.strip():
            continue
        starts_value = token.type in _ENDS_A_VALUE or token.string in ("{", "[")
        if after_value and starts_value:
            pieces.append(",")
        pieces.append(token.string)
        after_value = token.type in _ENDS_A_VALUE or token.string in ("}", "]")
    return " ".join(pieces)
