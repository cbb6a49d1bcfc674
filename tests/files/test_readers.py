import bz2
import gzip
import io
import json
import lzma
import sys
import tarfile
import zipfile

import pytest
from hypothesis import given
from hypothesis import strategies as st

from uniopsd import files, tables
from uniopsd.errors import UserError
from uniopsd.files import json_files

RECORDS = [{"id": n, "text": f"Röntgen 😀 {{[\u2028{n}", "tags": [1.5, None]} for n in range(3)]
LINES = "".join(json.dumps(record, ensure_ascii=False) + "\n" for record in RECORDS)


def tarred(members):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w") as archive:
        for name, content in members.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return buffer.getvalue()


def zipped(content):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("rows", content)
    return buffer.getvalue()


@pytest.fixture(scope="module")
def save(tmp_path_factory):
    path = tmp_path_factory.mktemp("with space") / "rows.jsonl"

    def save(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


def read(path):
    return [record.data for record in files.read_records(path)]


LAYOUTS = {
    "lines": LINES,
    "no last line end": LINES.rstrip(),
    "crlf": LINES.replace("\n", "\r\n"),
    "cr": LINES.replace("\n", "\r"),
    "blank lines": "\n \n" + LINES.replace("\n", " \n\n\t"),
    "joined files with marks": LINES.replace("\n", "\n\ufeff"),
    "array": json.dumps(RECORDS),
    "indented array": json.dumps(RECORDS, indent=2),
    "indented objects": "\n".join(json.dumps(record, indent=2) for record in RECORDS),
}
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-32"]
WRAPPERS = {
    "gzip": gzip.compress,
    "xz": lzma.compress,
    "bzip2": bz2.compress,
    "gzip in two parts": lambda x: gzip.compress(x[:9]) + gzip.compress(x[9:]),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_in_every_encoding(save, layout):
    for encoding in ENCODINGS:
        assert read(save(LAYOUTS[layout].encode(encoding))) == RECORDS, encoding


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_packed_files_are_known_by_content(save, wrapper):
    for encoding in ENCODINGS:
        assert read(save(WRAPPERS[wrapper](LINES.encode(encoding)))) == RECORDS, encoding


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_a_cut_packed_file_is_reported(save, wrapper):
    packed = WRAPPERS[wrapper](LINES.encode() * 200)
    with pytest.raises(UserError, match=r"rows\.jsonl is cut off or damaged"):
        read(save(packed[: len(packed.rstrip(b"\0")) * 3 // 4]))


def test_the_checksum_of_a_gzipped_file_is_checked(save):
    packed = gzip.compress(LINES.encode())
    with pytest.raises(UserError, match="CRC"):
        read(save(packed[:-8] + b"\0\0\0\0" + packed[-4:]))


@pytest.mark.parametrize("content", [LINES, "id;text\n1;a\n2;b\n"], ids=["json", "csv"])
def test_standard_input_is_read_and_left_open(save, monkeypatch, content):
    with save(gzip.compress(content.encode())).open() as stdin:
        monkeypatch.setattr(sys, "stdin", stdin)
        assert [row.where for row in tables.read_table("-", "id")][-1] == "standard input, line 3"
        assert stdin.read() == ""


def test_a_csv_cell_gives_the_value_that_it_spells(save):
    path = save('Title\nTask;Won;Gaps;Size;Span\n007;FALSE;"[0.5, -1]";1e3;\n8;True;[1 2];x;\n')
    first, second = tables.read_table(path, "task")
    values = first.with_values("won", "gaps", "size", "span").data
    assert values == {"task": "007", "won": False, "gaps": [0.5, -1], "size": 1000}
    assert first.headers["task"] == "Task"
    with pytest.raises(UserError, match=r"line 4: field 'gaps' .* NumPy"):
        second.with_values("gaps")


BAD = {
    "cut line": ('{"a": 1}\n\n{"a": "cut\n{"a": 3}\n', "line 3: not valid JSON"),
    "cut file": ('{"a": 1}\n{"a": \n', "line 2: not valid JSON"),
    "two on a line": ('{"a": 1} {"a": 2}\n', "line 1: text follows"),
    "no object": ('{"a": 1}\nnull\n', "line 2: expected a JSON object"),
    "cut array": ('[\n{"a": 1},\n{"a": 2},\n', "line 4: not valid JSON"),
    "bad item": ('[\n{"a": 1},\n{"a":\n oops}]', "line 4: not valid JSON"),
    "code page": (b'{"a": 1}\n{"a": "caf\xe9"}\n', "line 2: not UTF-8"),
    "code page in array": (b'[{"a":\n "caf\xe9"}]', "line 2: not UTF-8"),
    "deep": ('{"a":' + "[" * 100 + "]" * 100 + "}\n", "line 1: nested over 100"),
    "absurdly deep": ('{"a":' * 100_000, "line 1: nested over 100"),
    "long number": ('{"a": ' + "9" * 5000 + "}\n", "line 1: a number is absurdly long"),
    "tar": (tarred({"rows": LINES.encode()}), "tar or zip archive, unpack it"),
    "gzipped tar": (gzip.compress(tarred({"rows": LINES.encode()})), "archive, unpack it"),
    "zip": (zipped(LINES), "zip archive"),
    "no mark": (LINES.encode("utf-16-le"), "UTF-16 without its mark"),
}


@pytest.mark.parametrize("case", BAD)
def test_damage_names_the_file_and_the_line(save, case):
    content, message = BAD[case]
    with pytest.raises(UserError, match=rf"rows\.jsonl.*{message}"):
        read(save(content))


def test_an_empty_file_has_no_records_and_is_no_json(save):
    assert read(save("\n")) == []
    with pytest.raises(UserError, match="is empty"):
        files.read_json(save("\n"))


def test_limits_of_size(save, monkeypatch):
    monkeypatch.setattr(json_files, "MAX_RECORD_CHARS", 50)
    monkeypatch.setattr(files.text, "MAX_DOCUMENT_CHARS", 50)
    path = save("{}\n" + json.dumps({"a": "x" * 50}))
    with pytest.raises(UserError, match="line 2: a record is over 50 characters"):
        read(path)
    with pytest.raises(UserError, match="over 50 characters"):
        files.read_text(path)


def test_missing_files_and_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "a.json").write_text('\n{"a":\r\n 1}\n', "utf-16")
    assert files.read_json("~/a.json") == {"a": 1}
    for path in ("~/b.json", tmp_path):
        with pytest.raises(UserError, match="Cannot read"):
            files.read_json(path)


VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=6,
)


@given(
    st.lists(st.dictionaries(st.text(), VALUES, max_size=3), max_size=4),
    st.sampled_from([None, 1]),
    st.integers(4, 40),
)
def test_records_survive_wherever_the_pieces_end(save, records, indent, piece):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(json_files, "CHUNK_CHARS", piece)
        assert read(save(json.dumps(records, indent=indent, ensure_ascii=False))) == records
        assert read(save("\n".join(map(json.dumps, records)))) == records


@given(st.sampled_from([bytes, *WRAPPERS.values()]), st.integers(0), st.binary(max_size=4))
def test_changed_bytes_give_records_or_one_message(save, wrap, where, junk):
    content = wrap(LINES.encode())
    where %= len(content.rstrip(b"\0"))
    try:
        assert len(read(save(content[:where] + junk + content[where + 1 :]))) <= len(RECORDS)
    except UserError as error:
        assert "rows.jsonl" in str(error)


def test_ids_are_the_same_as_numbers_and_strings():
    assert {files.Record({"id": x}, "").identifier("id") for x in (7, 7.0, "7")} == {"7"}
    assert files.Record({"x": [1e308, 1e308], "y": [1, 0.5]}, "").numbers("x") == [1e308, 1e308]


@pytest.mark.parametrize(
    ("accessor", "value"),
    [
        ("text", None),
        ("text", b"bytes"),
        ("identifier", True),
        ("identifier", float("nan")),
        ("number", "1"),
        ("number", float("inf")),
        ("number", 10**400),
        ("numbers", [0.5, float("nan")]),
        ("numbers", [0.5, True]),
        ("texts", ["a", 1]),
    ],
)
def test_a_wrong_or_missing_field_is_named(accessor, value):
    for data in ({"x": value}, {}):
        with pytest.raises(UserError, match="rows, line 2: field 'x'"):
            getattr(files.Record(data, "rows, line 2"), accessor)("x")


def test_locate_looks_one_level_up_and_down(tmp_path):
    data = tmp_path / "top" / "my [data]"
    for folder in (data, data.with_name(".trash"), data.with_name("__MACOSX")):
        (folder / "inner").mkdir(parents=True)
        (folder / "a.json").touch()
    for start in (data, data.parent, data / "inner", data / "a.json"):
        assert files.locate(start, "*.json") == data
    assert files.locate(tmp_path, "*.json") is None
    assert files.locate(data / "misspelt", "*.json") is None
    data.with_name(".trash").rename(data.with_name("copy"))
    with pytest.raises(UserError, match="several folders"):
        files.locate(data.parent, "*.json")


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    path = tmp_path / "new" / "state.json"
    files.write_whole(path, "old")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(UserError, match="No space left"):
        files.write_whole(path, b"new")
    assert [x.read_text() for x in path.parent.iterdir()] == ["old"]


def test_only_known_formats_are_opened():
    files.check_format(1, 2, "run")
    for found, message in ((3, "Upgrade"), (None, "no format version"), (True, "no format")):
        with pytest.raises(UserError, match=message):
            files.check_format(found, 2, "run")


def test_the_cache_folder_follows_the_environment(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("UNIOPSD_CACHE", str(tmp_path / "mine"))
    assert files.cache_dir() == tmp_path / "mine"
    monkeypatch.delenv("UNIOPSD_CACHE")
    assert files.cache_dir() == tmp_path / "uniopsd"
