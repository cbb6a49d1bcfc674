"""What a release stored opens whole, and gives what that release made of it.

`write_artefacts.py` made the archive with commit c399406. Its runs' model folder is gone.
"""

import csv
import hashlib
import json
import os
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy

from tests.runs import printed, read_lines
from uniopsd_envs.index import cache
from uniopsd_envs.searchqa.corpus import BM25Retriever

RUNS = pytest.mark.parametrize("run", ["full", "lora"])


@pytest.fixture
def facts(tmp_path, monkeypatch):
    with tarfile.open(Path(__file__).with_name("format_1.tar.xz")) as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    return json.loads(Path("expected/facts.json").read_text())


@RUNS
def test_it_evaluates(run, facts, capsys):
    (result,) = printed(capsys, "evaluate", f"--workdir={run}")
    assert facts[run]["evaluation"].items() <= result.items()


@RUNS
def test_it_resumes_from_its_folder_alone_with_all_fields_of_rows_and_metrics(run, facts, capsys):
    before = read_lines(f"{run}/metrics.jsonl")
    printed(capsys, "train", f"--workdir={run}", "--config.num_updates=3")
    *kept, line = read_lines(f"{run}/metrics.jsonl")
    assert kept == before and "credit/correlation" in facts[run]["update_3"]
    for key, value in facts[run]["update_3"].items():
        assert key in line
        assert key.startswith("time/") or line[key] == pytest.approx(value, abs=1e-4), key
    rows = read_lines(f"{run}/rows/000003.jsonl"), read_lines(f"expected/{run}/rows.jsonl")
    for ours, theirs in zip(*rows, strict=True):
        for key, value in theirs.items():
            rounded = key.endswith(("gaps", "logprobs", "advantages", "_credit", "_weight"))
            assert ours[key] == (pytest.approx(value, abs=1e-3) if rounded else value), key


@RUNS
def test_it_exports(run, facts, capsys):
    printed(capsys, "export", f"--workdir={run}", "--out=out")
    folders = "out", f"expected/{run}"
    ours, theirs = (safetensors.numpy.load_file(f"{x}/model.safetensors") for x in folders)
    assert ours.keys() == theirs.keys()
    for name, weight in theirs.items():
        np.testing.assert_allclose(ours[name], weight, rtol=0, atol=1e-7)


def test_a_sweep_is_known_to_be_finished_and_reports(facts, capsys):
    sweep = [*facts["sweep"], f"--config.model.name={facts['folder']}/model"]
    assert [x["status"] for x in printed(capsys, *sweep)] == ["skipped"] * 2
    (result,) = printed(capsys, "report", "sweep", "--baseline=gigpo", "--out=out")
    ours, theirs = (Path(x, "results.csv").read_text().splitlines() for x in ("out", "expected"))
    assert list(csv.reader(ours)) == list(csv.reader(theirs)) and not result["warnings"]
    (result,) = printed(capsys, "report", "full", "lora", "--out=more", "--all")
    assert {"audit.csv", "viewer.html"} <= set(result["files"])


def test_an_index_answers_without_being_built_again(facts, monkeypatch):
    """An index is found by its corpus's path and time, so those alone are made to fit."""
    monkeypatch.setenv("UNIOPSD_CACHE", "here")
    corpus = Path("corpus.jsonl").resolve()
    for folder in filter(Path.is_dir, Path("cache/indexes").iterdir()):
        manifest = json.loads((folder / "manifest.json").read_text())
        (source,) = manifest["sources"]
        os.utime(corpus, ns=(source["modified_ns"],) * 2)
        (folder / "manifest.json").write_text(
            json.dumps(manifest | {"sources": [source | {"path": str(corpus)}]})
        )
        old, new = (
            hashlib.sha256(os.fsencode(x)).hexdigest()[:16] for x in (source["path"], corpus)
        )
        shutil.copytree(folder, Path("here/indexes", folder.name.replace(old, new)))
    monkeypatch.setattr(cache, "_build_whole", None)
    assert BM25Retriever(corpus).search(["river otters"], 3) == [facts["river otters"]]
