"""Reads a JSON document, or streams records from JSON Lines or a JSON array."""

import json
import re
from collections.abc import Iterator
from typing import IO, Any

from uniopsd.errors import UserError
from uniopsd.files.fields import Record, as_record
from uniopsd.files.paths import PathLike
from uniopsd.files.text import CHUNK_CHARS, check_encoding, open_text, read_text, shown_name

MAX_RECORD_CHARS = 2**26
MAX_NESTING = 100

_BLANK = re.compile(r"[\s\ufeff]*")
_DECODER = json.JSONDecoder()

_Values = Iterator[tuple[Any, int]]  # each with the line on which it starts


class _BadJson(UserError):
    """Invalid JSON, which in a stream may only mean that more must be read."""


def _too_deep(value: Any, text: str) -> bool:
    """Whether `value`, which was read from `text`, is nested beyond the limit."""
    if text.count("[") + text.count("{") <= MAX_NESTING:
        return False
    level = [value]
    for _ in range(MAX_NESTING + 1):
        containers = [item for item in level if type(item) in (dict, list)]
        if not containers:
            return False
        level = []
        for container in containers:
            level.extend(container.values() if isinstance(container, dict) else container)
    return True


def _decode(text: str, start: int, path: PathLike, line: int) -> tuple[Any, int]:
    """The JSON value at `start`, which lies on `line`, and its end."""
    try:
        value, end = _DECODER.raw_decode(text, start)
        if not _too_deep(value, text[start:end]):
            return value, end
    except json.JSONDecodeError as error:
        line += text.count("\n", start, min(error.pos, len(text.rstrip())))
        raise _BadJson(
            f"{path}, line {line}: not valid JSON ({error.msg.removesuffix(' at')}). "
            "Mend or remove the line: it may be cut off, or hold a comment or a spare comma."
        ) from None
    except ValueError:
        raise UserError(f"{path}, line {line}: a number is absurdly long. Mend it.") from None
    except RecursionError:
        pass
    raise UserError(f"{path}, line {line}: nested over {MAX_NESTING} levels deep. Flatten it.")


def _skip_blank(text: str, position: int) -> int:
    return _BLANK.match(text, position).end()  # type: ignore[union-attr]


def _decode_all(text: str, path: PathLike, line: int) -> Any:
    start = _skip_blank(text, 0)
    value, end = _decode(text, start, path, line + text.count("\n", 0, start))
    end = _skip_blank(text, end)
    if end < len(text):
        line += text.count("\n", 0, end)
        raise UserError(f"{path}, line {line}: text follows the JSON value. Remove it.")
    return value


def read_json(path: PathLike) -> Any:
    """A file that holds one JSON value."""
    text = read_text(path)
    if _skip_blank(text, 0) == len(text):
        raise UserError(f"{path} is empty, and should hold JSON. Copy it again.")
    return _decode_all(text, path, 1)


def _oversized(path: PathLike, line: int) -> UserError:
    return UserError(
        f"{path}, line {line}: a record is over {MAX_RECORD_CHARS:,} characters. Split it."
    )


def _plain_line(text: str) -> Any:
    """A shortcut for the usual line, one shallow value and a line end. None for any other."""
    try:
        value, end = _DECODER.raw_decode(text)
    except (ValueError, RecursionError):
        return None
    if text[end:] != "\n":
        return None
    is_flat = text.find("[") < 0 and text.find("{", 1) < 0
    return value if is_flat or not _too_deep(value, text) else None


def _values_by_line(stream: IO[str], text: str, path: PathLike, line: int) -> _Values:
    while text:
        if len(text) > MAX_RECORD_CHARS:
            raise _oversized(path, line)
        check_encoding(text, path, line)
        if (value := _plain_line(text)) is not None:
            yield value, line
        elif _skip_blank(text, 0) < len(text):
            yield _decode_all(text, path, line), line
        text = stream.readline(MAX_RECORD_CHARS + 1)
        line += 1


def _values_in_stream(stream: IO[str], text: str, path: PathLike, line: int) -> _Values:
    """The items of one array, or a series of indented objects, a piece of the file at a time."""
    position = 0
    in_array = False
    at_start = True
    while True:
        start = _skip_blank(text, position)
        line += text.count("\n", position, start)
        position = start
        mark = text[start : start + 1]
        if (mark == "[" and at_start) or (mark in (",", "]") and in_array):
            position += 1
            in_array = mark != "]"
            at_start = False
            continue
        try:
            value, end = _decode(text, position, path, line)
        except _BadJson:
            if len(text) - position > MAX_RECORD_CHARS:
                raise
            if more := stream.read(max(CHUNK_CHARS, len(text) - position)):
                text = text[position:] + more
                position = 0
                continue
            if mark or in_array:
                raise
            return
        check_encoding(text[position:end], path, line)
        yield value, line
        line += text.count("\n", position, end)
        position = end
        at_start = False


def json_records(stream: IO[str], path: PathLike) -> Iterator[Record]:
    """Streams the objects of JSON Lines or of a JSON array."""
    line = 1
    text = stream.readline(CHUNK_CHARS)
    while text and _skip_blank(text, 0) == len(text):
        line += text.count("\n")
        text = stream.readline(CHUNK_CHARS)
    if text.lstrip().startswith("[") or text.strip() == "{":
        values = _values_in_stream(stream, text, path, line)
    else:
        if not text.endswith("\n"):
            text += stream.readline(MAX_RECORD_CHARS)
        values = _values_by_line(stream, text, path, line)
    for value, line in values:
        yield as_record(value, f"{path}, line {line}")


def read_records(path: PathLike) -> Iterator[Record]:
    """The same of a file that a program wrote. `read_table` is for those that people save."""
    with open_text(path) as stream:
        yield from json_records(stream, shown_name(path))
