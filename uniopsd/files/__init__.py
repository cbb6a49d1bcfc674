"""Reads files as people save them, and writes them whole or not at all."""

from uniopsd.files.cells import PrintedArray, structure_in
from uniopsd.files.fields import Record, as_record, check_format
from uniopsd.files.json_files import read_json, read_records
from uniopsd.files.messages import (
    TEMPLATE_OPTIONS,
    holds_messages,
    read_messages,
    read_tools,
    with_settings_of,
)
from uniopsd.files.paths import PathLike, cache_dir, locate, user_path
from uniopsd.files.secrets import concealed, with_secrets, without_secrets
from uniopsd.files.sources import Source, absolute_paths, data_files
from uniopsd.files.tables import TableRow, parquet_records, read_table
from uniopsd.files.text import read_text
from uniopsd.files.writing import write_whole

__all__ = [
    "TEMPLATE_OPTIONS",
    "PathLike",
    "PrintedArray",
    "Record",
    "Source",
    "TableRow",
    "absolute_paths",
    "as_record",
    "cache_dir",
    "check_format",
    "concealed",
    "data_files",
    "holds_messages",
    "locate",
    "parquet_records",
    "read_json",
    "read_messages",
    "read_records",
    "read_table",
    "read_text",
    "read_tools",
    "structure_in",
    "user_path",
    "with_secrets",
    "with_settings_of",
    "without_secrets",
    "write_whole",
]
