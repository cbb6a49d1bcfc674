"""Data sets: which files hold them, their rows in any format, and the messages in a row."""

from uniopsd.tables.messages import holds_messages, read_messages, read_tools, with_settings_of
from uniopsd.tables.reader import TableRow, parquet_records, read_table
from uniopsd.tables.sources import Source, absolute_paths, data_files

__all__ = [
    "Source",
    "TableRow",
    "absolute_paths",
    "data_files",
    "holds_messages",
    "parquet_records",
    "read_messages",
    "read_table",
    "read_tools",
    "with_settings_of",
]
