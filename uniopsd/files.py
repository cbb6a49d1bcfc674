"""Reads text, JSON and record files as people save them, and writes files whole or not at all."""

import codecs
import contextlib
import dataclasses
import gzip
import io
import json
import math
import os
import re
import sys
import tarfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from uniopsd.errors import UserError

MAX_RECORD_CHARS = 2**26
MAX_DOCUMENT_CHARS = 2**30
MAX_NESTING = 100

PathLike = str | os.PathLike[str]

_CHUNK_CHARS = 2**20
_BLANK = re.compile(r"[\s\ufeff]*")
# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def user_path(path: PathLike) -> Path:
    """The path with `~` expanded."""
    return Path(os.path.expanduser(path))


def cache_dir() -> Path:
    """Where downloads, indexes and compiled programs are kept."""
    default = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "uniopsd"
    return user_path(os.environ.get("UNIOPSD_CACHE") or default)


def locate(folder: PathLike, *markers: str) -> Path | None:
    """The folder that holds one of `markers` (globs): `folder`, a child or its parent."""
    start = user_path(folder)
    if not start.exists():
        return None

    def holds(candidate: Path) -> bool:
        return any(next(candidate.glob(marker), None) for marker in markers)

    if start.is_dir():
        if holds(start):
            return start
        children = [child for child in sorted(start.iterdir()) if child.is_dir() and holds(child)]
        if len(children) > 1:
            names = ", ".join(child.name for child in children[:5])
            raise UserError(f"{start} has several folders that fit ({names}). Name one of them.")
        if children:
            return children[0]
    parent = start.absolute().parent
    return parent if holds(parent) else None


def _encoding(head: bytes) -> str:
    for mark, name in _MARKS.items():
        if head.startswith(mark):
            return name
    if len(head) >= 2 and (head[0] == 0) != (head[1] == 0):
        return "utf-16-le" if head[1] == 0 else "utf-16-be"
    return "utf-8-sig"


def _only_member(archive: tarfile.TarFile, path: PathLike) -> Any:
    for member in archive:
        if member.isfile() and not Path(member.name).name.startswith("."):
            return archive.extractfile(member)
    raise UserError(f"{path} is an archive with no file in it. Fetch it again.")


@contextlib.contextmanager
def open_text(path: PathLike) -> Iterator[IO[str]]:
    """Streams the text of a plain, gzipped or tarred file in any Unicode encoding; `-` is stdin."""
    with contextlib.ExitStack() as stack:
        try:
            raw: Any = sys.stdin.buffer
            if path != "-":
                raw = stack.enter_context(user_path(path).open("rb"))
        except OSError as error:
            raise UserError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
        try:
            if raw.peek(2)[:2] == b"\x1f\x8b":
                raw = io.BufferedReader(gzip.GzipFile(fileobj=raw), _CHUNK_CHARS)
            if raw.peek(512)[257:263] in (b"ustar\0", b"ustar "):
                raw = _only_member(stack.enter_context(tarfile.open(fileobj=raw, mode="r|")), path)
                raw = io.BufferedReader(_Unseekable(raw), _CHUNK_CHARS)
            # Bad bytes are kept as escapes so that `_check_encoding` can name their line.
            yield io.TextIOWrapper(raw, _encoding(raw.peek(4)[:4]), errors="surrogateescape")
        except (EOFError, zlib.error, gzip.BadGzipFile, tarfile.TarError, UnicodeError) as error:
            raise UserError(f"{path} is cut off or damaged ({error}). Copy it again.") from None


class _Unseekable(io.RawIOBase):
    """A streamed tar member, which cannot answer `seekable()` by itself."""

    def __init__(self, member: Any) -> None:
        self._member = member

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        return self._member.readinto(buffer)


def _check_encoding(text: str, path: PathLike, line: int) -> str:
    if not text.isascii():
        try:
            text.encode()
        except UnicodeEncodeError as error:
            line += text.count("\n", 0, error.start)
            raise UserError(f"{path}, line {line}: not UTF-8 text. Save it as UTF-8.") from None
    return text


def read_text(path: PathLike) -> str:
    """A whole text file, with `\\n` line ends."""
    with open_text(path) as stream:
        pieces: list[str] = []
        while piece := stream.read(_CHUNK_CHARS):
            pieces.append(piece)
            if len(pieces) * _CHUNK_CHARS > MAX_DOCUMENT_CHARS:
                raise UserError(f"{path} is over {MAX_DOCUMENT_CHARS:,} characters. Split it.")
    return _check_encoding("".join(pieces), path, 1)


def _too_deep(value: Any) -> bool:
    level = [value]
    for _ in range(MAX_NESTING + 1):
        level = [item for item in level if isinstance(item, dict | list)]
        if not level:
            return False
        level = [x for item in level for x in (item.values() if isinstance(item, dict) else item)]
    return True


def _decode(text: str, start: int, path: PathLike, line: int) -> tuple[Any, int]:
    """The JSON value at `start`, which lies on `line`, and its end."""
    try:
        value, end = _DECODER.raw_decode(text, start)
        opened = text.count("[", start, end) + text.count("{", start, end)
        if opened <= MAX_NESTING or not _too_deep(value):
            return value, end
    except json.JSONDecodeError as error:
        line += text.count("\n", start, min(error.pos, len(text.rstrip())))
        raise _BadJson(
            f"{path}, line {line}: not valid JSON ({error.msg.removesuffix(' at')}). "
            "The line may be cut off: mend or remove it."
        ) from None
    except ValueError:
        raise UserError(f"{path}, line {line}: a number is absurdly long. Mend it.") from None
    except RecursionError:
        pass
    raise UserError(f"{path}, line {line}: nested over {MAX_NESTING} levels deep. Flatten it.")


class _BadJson(UserError):
    """Invalid JSON, which in a stream may only mean that more must be read."""


_DECODER = json.JSONDecoder()


def _skip_blank(text: str, position: int) -> int:
    return _BLANK.match(text, position).end()  # type: ignore[union-attr]


def _decode_all(text: str, path: PathLike, line: int) -> Any:
    start = _skip_blank(text, 0)
    value, end = _decode(text, start, path, line + text.count("\n", 0, start))
    if (end := _skip_blank(text, end)) < len(text):
        line += text.count("\n", 0, end)
        raise UserError(f"{path}, line {line}: text follows the JSON value. Remove it.")
    return value


def read_json(path: PathLike) -> Any:
    """A file that holds one JSON value."""
    return _decode_all(read_text(path), path, 1)


@dataclasses.dataclass(frozen=True, slots=True)
class Record:
    """A JSON object whose accessors name the file, line and field of anything amiss."""

    data: dict[str, Any]
    where: str

    def error(self, field: str, problem: str) -> UserError:
        return UserError(f"{self.where}: field '{field}' {problem}.")

    def get(self, field: str, kind: Any, expected: str) -> Any:
        """The field, which must be an instance of `kind`; `expected` says so in words."""
        if field not in self.data:
            raise self.error(field, f"is missing. Add it as {expected}")
        value = self.data[field]
        if not isinstance(value, kind) or (isinstance(value, bool) and kind is not bool):
            raise self.error(field, f"must be {expected}, not {json.dumps(value)[:60]}")
        return value

    def text(self, field: str) -> str:
        return self.get(field, str, "a string")

    def identifier(self, field: str) -> str:
        """An id saved as a string or as a number: 7, 7.0 and "7" are the same."""
        value = self.get(field, str | int | float, "a string or a number")
        if isinstance(value, float):
            value = int(value) if self.number(field).is_integer() else value
        return str(value)

    def number(self, field: str) -> float:
        return self._finite(field, self.get(field, int | float, "a number"))

    def numbers(self, field: str) -> list[float]:
        return [self._finite(field, x) for x in self.get(field, list, "a list of numbers")]

    def texts(self, field: str) -> list[str]:
        values = self.get(field, list, "a list of strings")
        if not all(isinstance(value, str) for value in values):
            raise self.error(field, "must hold only strings")
        return values

    def _finite(self, field: str, value: Any) -> float:
        if type(value) is int and abs(value) < 1e300:
            return float(value)
        if type(value) is float and math.isfinite(value):
            return value
        raise self.error(field, f"must hold finite numbers, not {json.dumps(value)[:60]}")


def as_record(value: Any, where: str) -> Record:
    """`value` as a record, if it is a JSON object."""
    if not isinstance(value, dict):
        raise UserError(f"{where}: expected a JSON object, not {json.dumps(value)[:60]}.")
    return Record(value, where)


def _oversized(path: PathLike, line: int) -> UserError:
    return UserError(f"{path}, line {line}: a record is over {MAX_RECORD_CHARS:,} characters.")


def _values_by_line(stream: IO[str], text: str, path: PathLike, line: int) -> Iterator[Any]:
    while text:
        if len(text) > MAX_RECORD_CHARS:
            raise _oversized(path, line)
        if _skip_blank(text, 0) < len(text):
            yield _decode_all(_check_encoding(text, path, line), path, line), line
        text, line = stream.readline(MAX_RECORD_CHARS + 1), line + 1


def _values_in_stream(stream: IO[str], text: str, path: PathLike, line: int) -> Iterator[Any]:
    """The items of one array, or a series of indented objects, a piece of the file at a time."""
    position, open_array, first = 0, False, True
    while True:
        start = _skip_blank(text, position)
        line += text.count("\n", position, start)
        position, mark = start, text[start : start + 1]
        if (mark == "[" and first) or (mark in (",", "]") and open_array):
            position, open_array, first = position + 1, mark != "]", False
            continue
        try:
            value, end = _decode(text, position, path, line)
        except _BadJson:
            if len(text) - position > MAX_RECORD_CHARS:
                raise
            if more := stream.read(max(_CHUNK_CHARS, len(text) - position)):
                text, position = text[position:] + more, 0
                continue
            if mark or open_array:
                raise
            return
        _check_encoding(text[position:end], path, line)
        yield value, line
        line += text.count("\n", position, end)
        position, first = end, False


def read_records(path: PathLike) -> Iterator[Record]:
    """Streams the objects of a JSON Lines file or of a JSON array."""
    name = "standard input" if path == "-" else path
    with open_text(path) as stream:
        line, text = 1, stream.readline(_CHUNK_CHARS)
        while text and _skip_blank(text, 0) == len(text):
            line, text = line + text.count("\n"), stream.readline(_CHUNK_CHARS)
        if text.lstrip().startswith("[") or text.strip() == "{":
            values = _values_in_stream(stream, text, name, line)
        else:
            if not text.endswith("\n"):
                text += stream.readline(MAX_RECORD_CHARS)
            values = _values_by_line(stream, text, name, line)
        for value, line in values:
            yield as_record(value, f"{name}, line {line}")


def write_whole(path: Path, content: str | bytes) -> None:
    """Replaces `path` in one step, so that a crash leaves the old file or the new one."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as stream:
            stream.write(content.encode() if isinstance(content, str) else content)
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(path)
    except OSError as error:
        with contextlib.suppress(OSError):
            partial.unlink()
        raise UserError(
            f"Cannot write {path}: {error.strerror}. Free some space or choose another folder."
        ) from None


def check_format(found: Any, supported: int, what: PathLike) -> None:
    """Refuses a stored thing whose format version this release does not know."""
    if type(found) is not int:
        raise UserError(f"{what} has no format version, so uniopsd did not write it.")
    if found > supported:
        raise UserError(
            f"{what} has format version {found}, and this release reads up to {supported}. "
            "Upgrade uniopsd to open it."
        )
