"""Reads files as people save them, and writes them whole or not at all."""

from uniopsd.files.fields import Record, as_record, check_format
from uniopsd.files.json_files import read_json, read_records
from uniopsd.files.paths import PathLike, cache_dir, locate, user_path
from uniopsd.files.tables import parquet_records, read_table
from uniopsd.files.text import open_text, read_text
from uniopsd.files.writing import write_whole

__all__ = [
    "PathLike",
    "Record",
    "as_record",
    "cache_dir",
    "check_format",
    "locate",
    "open_text",
    "parquet_records",
    "read_json",
    "read_records",
    "read_table",
    "read_text",
    "user_path",
    "write_whole",
]
