import concurrent.futures
import errno
import time

import pytest

from uniopsd.errors import UserError
from uniopsd_envs.index.cache import cached_index


@pytest.fixture
def source(tmp_path, monkeypatch):
    monkeypatch.setenv("UNIOPSD_CACHE", str(tmp_path / "cache"))
    (tmp_path / "source").write_text("one")
    return tmp_path / "source"


def copied(source, builds, version=1):
    def build(folder, track):
        builds.append(folder)
        time.sleep(0.05)
        (folder / "copy").write_text("".join(track(source.read_text())))

    return (cached_index("copy", [source], build, version) / "copy").read_text()


def test_racing_callers_build_once(source):
    builds = []
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda _: copied(source, builds), range(4))) == ["one"] * 4
    assert len(builds) == 1


def test_changed_source_is_indexed_again(source):
    copied(source, [])
    source.write_text("other")
    assert copied(source, []) == "other"


def test_older_format_is_rebuilt_and_newer_refused(source):
    builds = []
    copied(source, builds, version=1)
    copied(source, builds, version=2)
    with pytest.raises(UserError, match="format version 2"):
        copied(source, builds, version=1)
    assert len(builds) == 2


def test_full_disk_leaves_no_half_index(source, tmp_path):
    def build(folder, track):
        (folder / "copy").write_text("o")
        raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.raises(UserError, match=r"No space left.*UNIOPSD_CACHE"):
        cached_index("copy", [source], build)
    assert not list((tmp_path / "cache").rglob("copy"))
    assert copied(source, []) == "one"
