"""Tells a tool's rejection of its arguments from a fault of its own, which is not the model's."""

import json
import re
from collections.abc import Iterator
from typing import Any

from .functions import http_status

_BAD_PATHS = FileNotFoundError, FileExistsError, IsADirectoryError, NotADirectoryError
_MAY_BE_EITHER = ValueError, LookupError, ArithmeticError, SyntaxError, re.error, *_BAD_PATHS


def rejects_arguments(error: BaseException, arguments: dict[str, Any], has_worked: bool) -> bool:
    """A plain `ValueError` does. Errors that bugs raise too need a sign that this is no bug."""
    if type(error) is ValueError:
        return True
    if http_status(error) or not isinstance(error, _MAY_BE_EITHER):
        return False
    values = [text for value in _leaves(arguments) if (text := str(value).strip().casefold())]
    if isinstance(error, json.JSONDecodeError):  # Unless it is the model's text, it is a server's.
        return error.doc.strip().casefold() in values
    return has_worked or any(_names(error, value) for value in values)


def _leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _leaves(item)
    else:
        yield value


def _names(error: BaseException, value: str) -> bool:
    if isinstance(error, ZeroDivisionError):  # Its message spells the value out.
        return bool(re.search(r"(\A|[/%][ (]*)-?0(\.0*)?(?![\d.])", value))
    # What the error is about. Its message has numbers and words of its own, as in "Errno 2".
    about = [getattr(error, name, None) for name in ("filename", "text", "pattern")]
    named = " ".join(map(str, [each for each in about if each] or error.args)).casefold()
    return bool(re.search(rf"(?<!\w){re.escape(value)}(?!\w)", named))
