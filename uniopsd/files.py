"""Reads text, JSON and record files as people save them, and writes files whole or not at all."""

import bz2
import codecs
import contextlib
import dataclasses
import gzip
import io
import json
import lzma
import math
import os
import re
import sys
import tarfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

from uniopsd.errors import UserError

MAX_RECORD_CHARS = 2**26
MAX_DOCUMENT_CHARS = 2**30
MAX_NESTING = 100

PathLike = str | os.PathLike[str]

_CHUNK_CHARS = 2**20
_MAX_WRAPPERS = 4
_BLANK = re.compile(r"[\s\ufeff]*")
# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    b"BZh91AY&SY": bz2.open,
}
_BESIDE_THE_DATA = re.compile(r"\.|readme|licen[cs]e", re.IGNORECASE)
_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, tarfile.TarError, UnicodeError)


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
    if not os.path.exists(start):
        return None

    def holds(candidate: Path) -> bool:
        with contextlib.suppress(PermissionError):
            return any(next(candidate.glob(marker), None) for marker in markers)
        return False

    if start.is_dir():
        if holds(start):
            return start
        visible = (child for child in sorted(start.glob("[!.]*")) if child.name != "__MACOSX")
        children = [child for child in visible if os.path.isdir(child) and holds(child)]
        if len(children) > 1:
            names = ", ".join(child.name for child in children[:5])
            raise UserError(f"{start} has several folders that fit ({names}). Name one of them.")
        if children:
            return children[0]
    parent = Path(os.path.abspath(start)).parent
    return parent if holds(parent) else None


def _encoding(head: bytes) -> str:
    for mark, name in _MARKS.items():
        if head.startswith(mark):
            return name
    if len(head) >= 2 and (head[0] == 0) != (head[1] == 0):
        return "utf-16-le" if head[1] == 0 else "utf-16-be"
    return "utf-8-sig"


class _Pieces(io.RawIOBase):
    """Pieces of bytes as a file, which leaves their source open when it closes."""

    def __init__(self, pieces: Iterator[bytes]) -> None:
        self._pieces, self._rest = pieces, memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        rest = self._rest or memoryview(next(self._pieces, b""))
        size = min(len(buffer), len(rest))
        buffer[:size], self._rest = rest[:size], rest[size:]
        return size


def _pieces(stream: Any, path: PathLike) -> Iterator[bytes]:
    """Full pieces, so that the first shows the file's kind even if it comes through a pipe."""
    try:
        while piece := stream.read(_CHUNK_CHARS):
            yield piece
    except OSError as error:
        raise UserError(f"{path} is damaged or unreadable ({error}). Copy it again.") from None


def _only_member(raw: Any, path: PathLike) -> Iterator[bytes]:
    """The content of the one data file in a tar archive."""
    with tarfile.open(fileobj=raw, mode="r|", bufsize=_CHUNK_CHARS) as archive:
        members = (
            x for x in archive if x.isfile() and not _BESIDE_THE_DATA.match(Path(x.name).name)
        )
        if (member := next(members, None)) is None:
            raise UserError(f"{path} is an archive with no file in it. Fetch it again.")
        yield from _pieces(archive.extractfile(member), path)
        if other := next(members, None):
            raise UserError(
                f"{path} holds both {member.name} and {other.name}. Unpack it and use one file."
            )
    while raw.read(_CHUNK_CHARS):  # A compressed file's checksum comes last.
        pass


def _unwrapped(stream: Any, path: PathLike) -> Any:
    """The bytes inside any compression and archive, which are known by content and not by name."""
    pieces = _pieces(stream, path)
    for _ in range(_MAX_WRAPPERS + 1):
        raw = io.BufferedReader(_Pieces(pieces), _CHUNK_CHARS)
        head = raw.peek()[:512]
        if head[257:263] in (b"ustar\0", b"ustar ") and b"\0" in head[:257]:
            pieces = _only_member(raw, path)
        elif mark := next(filter(head.startswith, _DECOMPRESSORS), None):
            pieces = _pieces(_DECOMPRESSORS[mark](raw), path)
        elif head.startswith(b"PK\x03\x04"):
            raise UserError(f"{path} is a zip archive. Unpack it and use the file inside.")
        else:
            return raw
    raise UserError(f"{path} is packed over {_MAX_WRAPPERS} times. Unpack it.")


@contextlib.contextmanager
def open_text(path: PathLike) -> Iterator[IO[str]]:
    """Streams a plain, compressed or tarred file's text in any Unicode encoding; `-` is stdin."""
    with contextlib.ExitStack() as stack:
        try:
            source = (
                sys.stdin.buffer if path == "-" else stack.enter_context(user_path(path).open("rb"))
            )
        except OSError as error:
            raise UserError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
        try:
            raw = _unwrapped(source, path)
            # Bad bytes are kept as escapes so that `_check_encoding` can name their line.
            yield io.TextIOWrapper(raw, _encoding(raw.peek()[:4]), errors="surrogateescape")
        except _DAMAGE as error:
            raise UserError(f"{path} is cut off or damaged ({error}). Copy it again.") from None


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


def _too_deep(value: Any, text: str) -> bool:
    """Whether `value`, which was read from `text`, is nested beyond the limit."""
    if text.count("[") + text.count("{") <= MAX_NESTING:
        return False
    level = [value]
    for _ in range(MAX_NESTING + 1):
        level = [item for item in level if type(item) in (dict, list)]
        if not level:
            return False
        level = [x for item in level for x in (item.values() if isinstance(item, dict) else item)]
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
    text = read_text(path)
    if _skip_blank(text, 0) == len(text):
        raise UserError(f"{path} is empty, and should hold JSON. Copy it again.")
    return _decode_all(text, path, 1)


def _shown(value: Any) -> str:
    return json.dumps(value, default=repr)[:60]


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
            raise self.error(field, f"must be {expected}, not {_shown(value)}")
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
        values = self.get(field, list, "a list of numbers")
        # Rows hold hundreds of floats each, so the usual case is settled without a loop.
        if set(map(type, values)) == {float} and math.isfinite(sum(values)):
            return list(values)
        return [self._finite(field, value) for value in values]

    def flags(self, field: str) -> list[bool]:
        """A mask saved as true and false, or as 1 and 0."""
        values = self.get(field, list, "a list of true and false")
        if not all(value in (0, 1) for value in values):
            raise self.error(field, "must hold only true and false")
        return list(map(bool, values))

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
        raise self.error(field, f"must hold finite numbers, not {_shown(value)}")


def as_record(value: Any, where: str) -> Record:
    """`value` as a record, if it is a JSON object."""
    if not isinstance(value, dict):
        raise UserError(f"{where}: expected a JSON object, not {_shown(value)}.")
    return Record(value, where)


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
    flat = text.find("[") < 0 and text.find("{", 1) < 0
    return value if text[end:] == "\n" and (flat or not _too_deep(value, text)) else None


def _values_by_line(stream: IO[str], text: str, path: PathLike, line: int) -> Iterator[Any]:
    while text:
        if len(text) > MAX_RECORD_CHARS:
            raise _oversized(path, line)
        _check_encoding(text, path, line)
        if (value := _plain_line(text)) is not None:
            yield value, line
        elif _skip_blank(text, 0) < len(text):
            yield _decode_all(text, path, line), line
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
