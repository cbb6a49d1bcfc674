"""Pruning in a bucket, which fsspec's file system in memory stands in for."""

import fsspec
import pytest
from etils.epath import backend
from fsspec.implementations.memory import MemoryFileSystem

from uniopsd.store.arrays import ArrayStore


class Bucket(MemoryFileSystem):
    """As Orbax reports of GCS, a first removal can leave what lies under a placeholder."""

    cachable = False

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(str(path).removeprefix("gs://"))

    def rm(self, path, recursive=False, **options):
        if recursive and self.exists(placeholder := f"{path}/placeholder"):
            return self.rm_file(placeholder)
        return super().rm(path, recursive, **options)


@pytest.fixture
def bucket(monkeypatch):
    bucket = Bucket()
    monkeypatch.setattr(type(backend.fsspec_backend), "fs", lambda *_: bucket)
    monkeypatch.setattr(fsspec.config, "conf", {})
    for step in range(4):
        for name in ("placeholder", "weights/data", *["commit_success.txt"] * (step < 3)):
            bucket.pipe(f"gs://bucket/run/{step}/{name}", b"")
    yield bucket
    bucket.store.clear()


def test_pruning_leaves_no_object_of_a_checkpoint_behind(bucket):
    arrays = ArrayStore("gs://bucket/run")
    assert arrays.steps() == [0, 1, 2]
    arrays.keep_only([0, 2])
    arrays.remove_unfinished()
    assert {path.split("/")[3] for path in bucket.find("gs://bucket")} == {"0", "2"}
