"""Each kind of run that feb6b53 added opens whole, and gives what that release made of it.

`write_feb6b53.py` made the archive. Its students' model folder is gone.
"""

import json
import sys
import tarfile
from pathlib import Path

import pytest

from tests.released.checks import assert_evaluates_and_exports, assert_resumes
from tests.runs import printed

RUNS = "second_model", "tools_in_a_mixture", "qwen3_5"


@pytest.fixture
def facts(tmp_path, monkeypatch):
    with tarfile.open(Path(__file__).with_name("runs_feb6b53.tar.xz")) as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    monkeypatch.delitem(sys.modules, "shop", raising=False)
    facts = json.loads(Path("expected/facts.json").read_text())
    # A run names its teacher and its data by absolute paths, and a user's would not have moved.
    for file in tmp_path.glob("*/config.json"):
        file.write_text(file.read_text().replace(facts["folder"], str(tmp_path)))
    yield facts
    sys.modules.pop("shop", None)


@pytest.mark.parametrize("run", RUNS)
def test_it_resumes_with_the_rows_and_metrics_of_the_release(run, facts, capsys):
    assert_resumes(capsys, run, facts[run]["next_update"])


@pytest.mark.parametrize("run", RUNS)
def test_it_evaluates_and_exports(run, facts, capsys):
    assert_evaluates_and_exports(capsys, run, facts[run]["evaluation"])


def test_the_runs_report(facts, capsys):
    (result,) = printed(capsys, "report", *RUNS, "--out=out")
    assert result["runs"] == len(RUNS) and "viewer.html" in result["files"]
