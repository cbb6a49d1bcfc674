"""Streams the rows of a CSV file, as people and spreadsheets save them."""

import csv
import itertools
import re
from collections.abc import Collection, Iterable, Iterator, Sequence

from uniopsd.errors import UserError
from uniopsd.files.fields import Record
from uniopsd.files.json_files import MAX_RECORD_CHARS
from uniopsd.files.paths import PathLike
from uniopsd.files.text import check_encoding

_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 20  # lines
_ONE_COLUMN = "\x1f"  # a delimiter that no text holds


def column_name(header: str) -> str:
    return header.strip().strip("\ufeff").lower()


def check_distinct(headers: Iterable[str], where: str) -> None:
    """Refuses columns whose names differ only in case or in spaces."""
    names = [name for name in map(column_name, headers) if name]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise UserError(f"{where}: two columns are called '{twice}'. Rename one.")


def csv_records(
    stream: Iterable[str], path: PathLike, expected: Collection[str]
) -> Iterator[Record]:
    """The rows below the header, which is known by holding one of the `expected` columns."""
    csv.field_size_limit(MAX_RECORD_CHARS)
    lines = (check_encoding(line, path, number) for number, line in enumerate(stream, 1))
    head = list(itertools.islice(lines, _HEADER_WITHIN)) or [""]
    declared = re.fullmatch(r'"?sep=(.)"?\s*', head[0], re.IGNORECASE)  # Excel's hint
    start = _header_line(head, 1 if declared else 0, expected)
    delimiter = declared[1] if declared else _delimiter(head[start], expected)
    reader = csv.reader(
        itertools.chain(head[start:], lines),
        delimiter=delimiter,
        skipinitialspace=f"{delimiter} " in head[start],
        strict=True,
    )
    where = f"{path}, line {start + 1}"
    try:
        header = next(reader, [])
        check_distinct(header, where)
        where = f"{path}, line {start + reader.line_num + 1}"
        for cells in reader:
            if any(map(str.strip, cells[len(header) :])):
                raise UserError(
                    f"{where}: there are more cells than columns. Put text that holds "
                    f"{delimiter!r} in double quotes."
                )
            padded = cells + [""] * len(header)
            yield Record(dict(zip(header, padded, strict=False)), where)
            where = f"{path}, line {start + reader.line_num + 1}"
    except csv.Error as error:
        raise UserError(f"{where}: not valid CSV ({error}). Check its double quotes.") from None


def _columns(line: str, delimiter: str) -> list[str]:
    reader = csv.reader([line.rstrip("\n")], delimiter=delimiter, skipinitialspace=True)
    return [column_name(cell) for cell in next(reader, [])]


def _names_a_column(line: str, delimiter: str, expected: Collection[str]) -> bool:
    return any(column in expected for column in _columns(line, delimiter))


def _delimiter(header: str, expected: Collection[str]) -> str:
    def merit(delimiter: str) -> tuple[bool, int]:
        return _names_a_column(header, delimiter, expected), len(_columns(header, delimiter))

    best = max(_DELIMITERS, key=merit)
    return best if len(_columns(header, best)) > 1 else _ONE_COLUMN


def _header_line(lines: Sequence[str], first: int, expected: Collection[str]) -> int:
    """A title may stand above the header. With no expected column, it is the first filled line."""
    filled = [i for i in range(first, len(lines)) if lines[i].strip(f' \n"{_DELIMITERS}')]
    before_code = list(itertools.takewhile(lambda i: not lines[i].startswith("```"), filled))
    for column in expected:
        for index in before_code:
            if any(_names_a_column(lines[index], mark, [column]) for mark in _DELIMITERS):
                return index
    return min(filled, default=0)
