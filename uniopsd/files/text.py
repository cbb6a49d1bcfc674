"""Reads text as people save it: in any Unicode encoding, compressed or in an archive."""

import bz2
import codecs
import contextlib
import gzip
import io
import lzma
import re
import sys
import tarfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

from uniopsd.errors import UserError
from uniopsd.files.paths import PathLike, user_path

MAX_DOCUMENT_CHARS = 2**30
CHUNK_CHARS = 2**20

_MAX_WRAPPERS = 4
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


def _encoding(head: bytes) -> str:
    for mark, name in _MARKS.items():
        if head.startswith(mark):
            return name
    # Without a mark, UTF-16 shows in the zero byte of its first character.
    if len(head) >= 2 and (head[0] == 0) != (head[1] == 0):
        return "utf-16-le" if head[1] == 0 else "utf-16-be"
    return "utf-8-sig"


class _Pieces(io.RawIOBase):
    """Pieces of bytes as a file, which leaves their source open when it closes."""

    def __init__(self, pieces: Iterator[bytes]) -> None:
        self._pieces = pieces
        self._rest = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        rest = self._rest or memoryview(next(self._pieces, b""))
        size = min(len(buffer), len(rest))
        buffer[:size] = rest[:size]
        self._rest = rest[size:]
        return size


def _pieces(stream: Any, path: PathLike) -> Iterator[bytes]:
    """Full pieces, so that the first shows the file's kind even if it comes through a pipe."""
    try:
        while piece := stream.read(CHUNK_CHARS):
            yield piece
    except OSError as error:
        raise UserError(f"{path} is damaged or unreadable ({error}). Copy it again.") from None


def _is_data(member: tarfile.TarInfo) -> bool:
    return member.isfile() and not _BESIDE_THE_DATA.match(Path(member.name).name)


def _only_member(raw: Any, path: PathLike) -> Iterator[bytes]:
    """The content of the one data file in a tar archive."""
    with tarfile.open(fileobj=raw, mode="r|", bufsize=CHUNK_CHARS) as archive:
        members = filter(_is_data, archive)
        member = next(members, None)
        if member is None:
            raise UserError(f"{path} is an archive with no file in it. Fetch it again.")
        yield from _pieces(archive.extractfile(member), path)
        if other := next(members, None):
            raise UserError(
                f"{path} holds both {member.name} and {other.name}. Unpack it and use one file."
            )
    while raw.read(CHUNK_CHARS):  # A compressed file's checksum comes last.
        pass


def _unwrapped(stream: Any, path: PathLike) -> Any:
    """The bytes inside any compression and archive, which are known by content and not by name."""
    pieces = _pieces(stream, path)
    for _ in range(_MAX_WRAPPERS + 1):
        raw = io.BufferedReader(_Pieces(pieces), CHUNK_CHARS)
        head = raw.peek()[:512]
        is_tar = head[257:263] in (b"ustar\0", b"ustar ") and b"\0" in head[:257]
        if is_tar:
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
            # Bad bytes are kept as escapes so that `check_encoding` can name their line.
            yield io.TextIOWrapper(raw, _encoding(raw.peek()[:4]), errors="surrogateescape")
        except _DAMAGE as error:
            raise UserError(f"{path} is cut off or damaged ({error}). Copy it again.") from None


def check_encoding(text: str, path: PathLike, line: int) -> str:
    """Returns `text`, which starts on `line`, unless it holds bytes that were not UTF-8."""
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
        while piece := stream.read(CHUNK_CHARS):
            pieces.append(piece)
            if len(pieces) * CHUNK_CHARS > MAX_DOCUMENT_CHARS:
                raise UserError(f"{path} is over {MAX_DOCUMENT_CHARS:,} characters. Split it.")
    return check_encoding("".join(pieces), path, 1)
