import hashlib
import io
import random
import tarfile
import zipfile

import pytest

from tests.servers import data_set_hub, file_server
from uniopsd.errors import UserError
from uniopsd_envs import download

BODY = random.Random(0).randbytes(2**19)
SHA256 = hashlib.sha256(BODY).hexdigest()


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(download, "PAUSES", (0, 0))


def fetch(server, folder, **options):
    return download.fetch(f"{server.url}/data.bin", folder / "data.bin", **options)


def files_in(folder):
    paths = [path for path in folder.rglob("*") if path.is_file() and path.suffix != ".lock"]
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


def test_a_file_is_fetched_once_and_progress_stays_off_stdout(tmp_path, capsys):
    with file_server({"data.bin": BODY}) as server:
        for _ in range(2):
            fetch(server, tmp_path / "new folder", sha256=SHA256)
    assert files_in(tmp_path) == {"new folder/data.bin": BODY}
    assert len(server.requests) == 1
    printed = capsys.readouterr()
    assert not printed.out
    assert "data.bin" in printed.err


def test_cuts_are_resumed_for_as_long_as_they_make_progress(tmp_path):
    with file_server({"data.bin": BODY}, ["cut"] * 3) as server:
        assert fetch(server, tmp_path).read_bytes() == BODY
    ranges = [span for _, span in server.requests]
    assert ranges == [None, "bytes=262144-", "bytes=393216-", "bytes=458752-"]


@pytest.mark.parametrize("later", [BODY, BODY[::-1], BODY[:100]], ids=["same", "new", "shorter"])
def test_a_later_run_resumes_only_the_same_file(tmp_path, later):
    with file_server({"data.bin": BODY}, ["cut", 503, 503]) as server:
        with pytest.raises(UserError, match=rf"{server.url}/data.bin \(status 503\)"):
            fetch(server, tmp_path)
        assert not (tmp_path / "data.bin").exists()
        server.files["data.bin"] = later
        fetch(server, tmp_path)
    assert server.requests[-1] == ("data.bin", "bytes=262144-")
    assert files_in(tmp_path) == {"data.bin": later}


@pytest.mark.parametrize("left", [BODY, BODY + b"more"], ids=["complete", "too long"])
def test_a_leftover_that_lacks_nothing(tmp_path, left):
    (tmp_path / ".partial.data.bin").write_bytes(left)
    with file_server({"data.bin": BODY}) as server:
        assert fetch(server, tmp_path).read_bytes() == BODY


def test_a_server_without_ranges_starts_again_and_not_for_ever(tmp_path):
    with file_server({"data.bin": BODY}, ["cut"] * 4, ranges=False) as server:
        with pytest.raises(UserError, match="Cannot download"):
            fetch(server, tmp_path)
        assert fetch(server, tmp_path).read_bytes() == BODY


def test_a_stall_is_retried(tmp_path, monkeypatch):
    monkeypatch.setattr(download, "TIMEOUT_SECONDS", 0.5)
    with file_server({"data.bin": BODY}, ["stall"]) as server:
        assert fetch(server, tmp_path).read_bytes() == BODY


def refuse(path):
    raise UserError("not to my taste.")


@pytest.mark.parametrize(
    ("faults", "options", "message"),
    [
        ([404], {}, "status 404"),
        (["page"], {}, "web page"),
        ([], {"sha256": "0" * 64}, f"SHA-256 is {SHA256}"),
    ],
)
def test_a_bad_download_is_not_retried_or_kept(tmp_path, faults, options, message):
    with file_server({"data.bin": BODY}, faults) as server, pytest.raises(UserError, match=message):
        fetch(server, tmp_path, **options)
    assert len(server.requests) == 1
    assert files_in(tmp_path) == {}


def test_a_bad_file_of_the_user_is_reported_and_kept(tmp_path):
    (tmp_path / "data.bin").write_bytes(b"mine")
    with file_server({}) as server, pytest.raises(UserError, match="Delete it"):
        fetch(server, tmp_path, sha256=SHA256)
    assert files_in(tmp_path) == {"data.bin": b"mine"}


def pack(path, files):
    if path.suffix == ".zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in files.items():
                archive.writestr(name, content)
        return path
    with tarfile.open(path, f"w:{path.suffix[1:]}") as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return path


@pytest.fixture(params=["a.zip", "a.tar", "a.tar.gz", "a.tar.xz"])
def archive(request, tmp_path):
    return tmp_path / request.param


def test_archives_are_laid_over_each_other_and_over_the_folder(archive, tmp_path):
    out = tmp_path / "out"
    download.unpack(pack(archive, {"games/a": b"old", "./games/b": b"b"}), out)
    more = [pack(archive, {"games/a": b"new"}), pack(tmp_path / "b.zip", {"logic/c": b""})]
    download.unpack(more, out)
    assert files_in(out) == {"games/a": b"new", "games/b": b"b", "logic/c": b""}


@pytest.mark.parametrize("name", ["../stray", "a/../../stray", "..\\stray", "{}/stray"])
def test_names_that_lead_outside_are_refused(archive, tmp_path, name):
    pack(archive, {"first": b"1", name.format(tmp_path): b"2"})
    with pytest.raises(UserError, match="outside its folder"):
        download.unpack(archive, tmp_path / "out")
    assert list(files_in(tmp_path)) == [archive.name]


def test_links_are_refused(tmp_path):
    link = tarfile.TarInfo("up")
    link.type, link.linkname = tarfile.SYMTYPE, ".."
    with tarfile.open(tmp_path / "a.tar", "w") as archive:
        archive.addfile(link)
    with pytest.raises(UserError, match="link"):
        download.unpack(tmp_path / "a.tar", tmp_path / "out")


@pytest.mark.parametrize("kept", [0, 100, 1024, 20_000])
def test_a_cut_archive_leaves_nothing(archive, tmp_path, kept):
    pack(archive, {"first": b"1", "second": BODY[:40_000]})
    archive.write_bytes(archive.read_bytes()[:kept])
    with pytest.raises(UserError, match="not a whole"):
        download.unpack([pack(tmp_path / "b.zip", {"sound": b"0"}), archive], tmp_path / "out")
    assert files_in(tmp_path / "out") == {}


def test_a_file_of_the_hub_appears_only_once_it_is_checked(tmp_path):
    with data_set_hub({"some/data/resolve/v1/a/b.json": b"[]"}):
        with pytest.raises(UserError, match="not to my taste"):
            download.fetch_from_hub("some/data", "a/b.json", tmp_path, refuse, "v1")
        assert not (tmp_path / "a/b.json").exists()
        with pytest.raises(UserError, match=r"Cannot download c\.json of some/data.*404"):
            download.fetch_from_hub("some/data", "c.json", tmp_path, revision="v1")
        download.fetch_from_hub("some/data", "a/b.json", tmp_path, revision="v1")
    assert (tmp_path / "a/b.json").read_bytes() == b"[]"
