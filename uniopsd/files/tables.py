"""Streams the rows of a JSON Lines, CSV, Parquet or Arrow file, which is known by its content."""

import dataclasses
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Literal

from uniopsd.errors import UserError
from uniopsd.files.csv_files import check_distinct, column_name, csv_records
from uniopsd.files.fields import Record
from uniopsd.files.json_files import read_records
from uniopsd.files.paths import PathLike, user_path
from uniopsd.files.text import CHUNK_CHARS, open_text

Format = Literal["json", "csv", "parquet", "arrow"]

_BATCH_ROWS = 4096
_ARROW_FILE = b"ARROW1"
_ARROW_STREAM = b"\xff\xff\xff\xff"
_WORKBOOKS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
# Objects below comments go to the JSON reader too, which names the line to remove.
_JSON_START = re.compile(r'[{\[]|(?:(?://|/\*|#).*\n\s*)+(?:\[\s*)?\{\s*"')


@dataclasses.dataclass(frozen=True, slots=True)
class TableRow(Record):
    """A row whose columns are named in lower case."""

    format: Format
    saved: dict[str, Any]  # `data`, but with the nulls that Parquet and Arrow pad objects with


def read_table(path: PathLike, *expected: str) -> Iterator[TableRow]:
    """The rows that are not empty. The `expected` columns help to find a CSV file's header."""
    file_format = _format_of(path)
    names: dict[str, str] = {}
    for record in _records(path, file_format, expected):
        if record.data.keys() != names.keys():
            check_distinct(record.data, record.where)
            names = {header: column_name(header) for header in record.data}
        saved = {names[header]: cell for header, cell in record.data.items() if names[header]}
        if not any(map(_is_filled, saved.values())):
            continue
        data = saved
        if file_format in ("parquet", "arrow"):
            data = {name: _without_padding(cell) for name, cell in saved.items()}
        yield TableRow(data, record.where, file_format, saved)


def parquet_records(
    path: PathLike, choose: Callable[[list[str]], list[str]] | None = None
) -> Iterator[Record]:
    """A Parquet file's rows. `choose` picks columns from the list of all."""
    import pyarrow.parquet  # Some 30 MB that a worker seldom needs.

    try:
        with pyarrow.parquet.ParquetFile(user_path(path)) as table:
            columns = choose(table.schema_arrow.names) if choose else None
            yield from _numbered(table.iter_batches(_BATCH_ROWS, columns=columns), path)
    except (pyarrow.ArrowException, OSError, UnicodeError) as error:
        raise UserError(f"{path} is not a whole parquet file ({error}). Copy it again.") from None


def _arrow_records(path: PathLike) -> Iterator[Record]:
    import pyarrow.ipc

    try:
        with pyarrow.OSFile(str(user_path(path))) as source:
            is_stream = source.read(len(_ARROW_STREAM)) == _ARROW_STREAM
            source.seek(0)
            if is_stream:
                batches = pyarrow.ipc.open_stream(source)
            else:
                reader = pyarrow.ipc.open_file(source)
                batches = map(reader.get_batch, range(reader.num_record_batches))
            yield from _numbered(batches, path)
    except (pyarrow.ArrowException, OSError, UnicodeError) as error:
        raise UserError(f"{path} is not a whole Arrow file ({error}). Copy it again.") from None


def _numbered(batches: Iterable[Any], path: PathLike) -> Iterator[Record]:
    number = 0
    for batch in batches:
        for start in range(0, batch.num_rows, _BATCH_ROWS):
            for row in batch.slice(start, _BATCH_ROWS).to_pylist():
                number += 1
                yield Record(row, f"{path}, row {number}")


def _format_of(path: PathLike) -> Format:
    try:
        with user_path(path).open("rb") as stream:
            head = stream.read(8)
    except OSError as error:
        raise UserError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if head.startswith(b"PAR1"):
        return "parquet"
    if head.startswith((_ARROW_FILE, _ARROW_STREAM)):
        return "arrow"
    if head.startswith(_WORKBOOKS):
        raise UserError(f"{path} is a workbook or an archive. Save the sheet as CSV, or unpack it.")
    with open_text(path) as text_stream:
        text = text_stream.read(CHUNK_CHARS)
    if text.startswith("version https://git-lfs"):
        raise UserError(f"{path} is a Git LFS pointer, and holds no data. Run: git lfs pull")
    text = text.lstrip().lstrip("\ufeff")
    if text.startswith("```"):
        raise UserError(f"{path} is inside a Markdown code fence. Remove the two lines of ```.")
    return "json" if _JSON_START.match(text) else "csv"


def _records(path: PathLike, file_format: Format, expected: tuple[str, ...]) -> Iterator[Record]:
    if file_format == "parquet":
        return parquet_records(path)
    if file_format == "arrow":
        return _arrow_records(path)
    if file_format == "json":
        return read_records(path)
    return csv_records(path, expected)


def _is_filled(cell: Any) -> bool:
    return bool(cell.strip()) if isinstance(cell, str) else cell is not None


def _without_padding(value: Any) -> Any:
    """A column has one type, so each of its objects has the keys of all the others, as nulls."""
    if isinstance(value, dict):
        return {key: _without_padding(item) for key, item in value.items() if item is not None}
    if isinstance(value, list):
        return [_without_padding(item) for item in value]
    return value
