import io
import struct
import tarfile

import pyarrow
import pyarrow.parquet
import pytest

from tests.servers import data_set_hub
from uniopsd.errors import UserError
from uniopsd_envs.index.cache import cached_index
from uniopsd_envs.index.store import write_store
from uniopsd_envs.searchqa import sources
from uniopsd_envs.searchqa.env import SearchQAEnv
from uniopsd_envs.searchqa.retrieval import Settings

INDEX = b"IxFI" + struct.pack("<iqqq?iQ2f", 2, 1, 0, 0, True, 0, 2, 0.6, 0.8)


def parquet(name):
    row = {"id": name, "question": "Q?", "data_source": "nq", "golden_answers": ["a"]}
    pyarrow.parquet.write_table(pyarrow.Table.from_pylist([row]), buffer := io.BytesIO())
    return buffer.getvalue()


def gzipped_tar(content):
    member = tarfile.TarInfo("data00/wiki_dump.jsonl")
    member.size = len(content)
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w:gz") as archive:
        archive.addfile(member, io.BytesIO(content))
    return buffer.getvalue()


OFFICIAL = {
    ("nq_hotpotqa_train", "train.parquet"): parquet("train_0"),
    ("nq_hotpotqa_train", "test.parquet"): parquet("test_0"),
    ("wiki-18-corpus", "wiki-18.jsonl.gz"): gzipped_tar(b'{"id": "0", "contents": "text"}\n'),
    ("wiki-18-e5-index", "part_aa"): INDEX[:30],
    ("wiki-18-e5-index", "part_ab"): INDEX[30:],
}


def hub(**changed):
    return data_set_hub(
        {
            f"PeterJinGo/{repository}/resolve/main/{name}": changed.get(name, content)
            for (repository, name), content in OFFICIAL.items()
        }
    )


def test_prepare_fills_the_default_folder_once(tmp_path):
    with hub() as server:
        summaries = [SearchQAEnv().prepare() for _ in range(2)]
    assert len(server.requests) == 3
    counts = {"train": {"nq": 1}, "test": {"nq": 1}, "passages": 1}
    retriever = {"retriever": "bm25", "corpus": "wiki-18-passages.jsonl", "top_k": 3}
    assert summaries == [{"data_dir": str(tmp_path / "cache/searchqa"), **counts, **retriever}] * 2


def test_files_that_are_there_are_accepted(data):
    with hub() as server:
        assert SearchQAEnv(str(data.parent)).prepare()["train"] == {"nq": 2}
    assert server.requests == []


def test_an_archive_that_is_indexed_already_stays_as_it_is(data):
    (data / "corpus.jsonl").unlink()
    (archive := data / "wiki-18.jsonl.gz").write_bytes(gzipped_tar(b'{"contents": "text"}'))
    cached_index("searchqa-passages", [archive], lambda folder, _: write_store(["text"], folder))
    summary = SearchQAEnv(str(data)).prepare()
    assert (summary["corpus"], summary["passages"]) == ("wiki-18.jsonl.gz", 1)


def test_a_bad_download_is_not_kept(tmp_path):
    with hub(**{"test.parquet": b"junk"}), pytest.raises(UserError, match="came as a bad file"):
        SearchQAEnv(str(tmp_path)).prepare()
    assert [path.name for path in tmp_path.glob("*.parquet")] == ["train.parquet"]


def test_a_server_needs_only_the_questions(tmp_path):
    with hub() as server:
        sources.fetch_missing(Settings(tmp_path, "dense", server.url, "auto", "", 3))
    assert len(server.requests) == 2


def test_the_dense_index_is_joined_only_from_whole_parts(tmp_path):
    settings = Settings(tmp_path, "dense", "", "auto", "intfloat/e5-base-v2", 3)
    with hub(part_ab=INDEX[30:-1]), pytest.raises(UserError, match="part_ab is damaged"):
        sources.fetch_missing(settings)
    assert not list(tmp_path.glob("*.index"))
    (tmp_path / "part_ab").unlink()
    with hub():
        sources.fetch_missing(settings)
    assert (tmp_path / "e5_Flat.index").read_bytes() == INDEX
