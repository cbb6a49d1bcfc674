"""Reads the rows of a JSON Lines, CSV or Parquet file, as people and spreadsheets save them."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any

from uniopsd.errors import UserError
from uniopsd.files.fields import Record
from uniopsd.files.json_files import MAX_RECORD_CHARS, read_records
from uniopsd.files.paths import PathLike, user_path
from uniopsd.files.text import open_text

_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 20  # lines
_ONE_COLUMN = "\x1f"  # a delimiter that no text holds
_UNDECODED = re.compile("[\udc80-\udcff]")


def parquet_records(path: PathLike, choose: Any = None) -> Iterator[Record]:
    """`choose` picks columns from the list of all."""
    import pyarrow.parquet  # Some 30 MB that a worker seldom needs.

    try:
        with pyarrow.parquet.ParquetFile(user_path(path)) as table:
            batches = table.iter_batches(4096, columns=choose and choose(table.schema_arrow.names))
            rows = (row for batch in batches for row in batch.to_pylist())
            for number, row in enumerate(rows, 1):
                yield Record(row, f"{path}, row {number}")
    except (pyarrow.ArrowException, OSError, UnicodeError) as error:
        raise UserError(f"{path} is not a whole parquet file ({error}). Copy it again.") from None


def _name(header: str) -> str:
    return header.strip().strip("\ufeff").lower()


def _in_any_encoding(text: str, path: PathLike) -> str:
    """What is not Unicode is taken for Windows' Western encoding, in which Excel saves CSV."""
    if not _UNDECODED.search(text):
        return text
    try:
        if _UNDECODED.sub("", text).isascii():
            return codecs.decode(text.encode(errors="surrogateescape"), "cp1252")
    except UnicodeError:
        pass
    line = 1 + text.count("\n", 0, _UNDECODED.search(text).start())  # type: ignore[union-attr]
    raise UserError(f"{path}, line {line}: not UTF-8 text. Save it as UTF-8.")


def _columns(line: str, delimiter: str) -> list[str]:
    return list(
        map(_name, next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), []))
    )


def _delimiter(header: str, needed: str) -> str:
    best = max(_DELIMITERS, key=lambda x: (needed in _columns(header, x), len(_columns(header, x))))
    return best if len(_columns(header, best)) > 1 else _ONE_COLUMN


def _header_line(lines: Sequence[str], first: int, needed: str) -> int:
    """A title may stand above it. Without the needed column, it is the first filled line."""
    filled = [
        i
        for i, x in enumerate(lines[:_HEADER_WITHIN])
        if i >= first and x.strip(f' "{_DELIMITERS}')
    ]
    for index in itertools.takewhile(lambda i: not lines[i].startswith("```"), filled):
        if any(needed in _columns(lines[index], x) for x in _DELIMITERS):
            return index
    return min(filled, default=0)


def _csv_records(text: str, path: PathLike, needed: str) -> Iterator[Record]:
    lines = text.split("\n")
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE)  # Excel's hint
    csv.field_size_limit(MAX_RECORD_CHARS)
    start = _header_line(lines, bool(declared), needed)
    delimiter = declared[1] if declared else _delimiter(lines[start], needed)
    stream = io.StringIO("\n".join(lines[start:]))
    spaced = f"{delimiter} " in lines[start]
    reader = csv.reader(stream, delimiter=delimiter, skipinitialspace=spaced, strict=True)
    where = f"{path}, line {start + 1}"
    try:
        header = next(reader, [])
        _check_distinct(header, where)
        where = f"{path}, line {start + reader.line_num + 1}"
        for cells in reader:
            if any(map(str.strip, cells[len(header) :])):
                raise UserError(
                    f"{where}: there are more cells than columns. Put text that holds "
                    f"{delimiter!r} in double quotes."
                )
            yield Record(dict(zip(header, cells + [""] * len(header), strict=False)), where)
            where = f"{path}, line {start + reader.line_num + 1}"
    except csv.Error as error:
        raise UserError(f"{where}: not valid CSV ({error}). Check its double quotes.") from None


def _check_distinct(headers: Sequence[str], where: str) -> None:
    names = [name for name in map(_name, headers) if name]
    if twice := [name for name in names if names.count(name) > 1]:
        raise UserError(f"{where}: two columns are called '{twice[0]}'. Rename one.")


def _records(path: PathLike, needed: str) -> Iterator[Record]:
    try:
        with user_path(path).open("rb") as stream:
            head = stream.read(4)
    except OSError as error:
        raise UserError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if head == b"PAR1":
        return parquet_records(path)
    if head in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
        raise UserError(f"{path} is a workbook or an archive. Save the sheet as CSV, or unpack it.")
    with open_text(path) as text_stream:
        text = text_stream.read()
    if text.lstrip().lstrip("\ufeff")[:1] in ("{", "["):
        return read_records(path)
    return _csv_records(_in_any_encoding(text, path), path, needed)


def read_table(path: PathLike, needed: str) -> Iterator[Record]:
    """Rows with lower-case column names, known by the file's content. Empty ones are left out.

    The column called `needed` helps to tell a CSV file's delimiter.
    """
    for record in _records(path, needed):
        _check_distinct(list(record.data), record.where)
        row = {_name(key): value for key, value in record.data.items() if _name(key)}
        if any(x.strip() if isinstance(x, str) else x is not None for x in row.values()):
            yield Record(row, record.where)
