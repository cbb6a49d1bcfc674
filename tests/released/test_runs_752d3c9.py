"""Each kind of run that 752d3c9 stored opens whole, and gives what that release made of it.

`write_752d3c9.py` made the archive. Its runs' model folder is gone.
"""

import csv
import json
import sys
import tarfile
from pathlib import Path

import pytest

from tests.released.checks import assert_evaluates_and_exports, assert_resumes
from tests.runs import printed
from uniopsd.cli import main
from uniopsd.config import flatten
from uniopsd.store.run_folder import RunFolder

RUNS = "stale_teacher", "peers", "skills", "constants", "constrained_lora", "prompts", "branch"
# Without a second scoring pass the release logged a drift of 0, which measured nothing.
CORRECTED_METRICS = ("rollout/sampler_drift",)


@pytest.fixture
def facts(tmp_path, monkeypatch):
    with tarfile.open(Path(__file__).with_name("runs_752d3c9.tar.xz")) as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    monkeypatch.delitem(sys.modules, "marks", raising=False)
    yield json.loads(Path("expected/facts.json").read_text())
    sys.modules.pop("marks", None)


def test_a_run_keeps_the_values_that_it_ran_with(facts):
    for run in RUNS:
        stored = json.loads(Path(run, "config.json").read_text())
        del stored["format_version"], stored["provenance"]
        config = RunFolder.find(run).config()
        values = flatten(stored)
        assert values.pop("env.title_nouns") == "auto"  # WebShop's key, which these never read
        del values["batch.streams"]  # It set speed alone, and is gone.
        if run == "prompts":  # Its relative paths are read as absolute ones, of the same files.
            options = json.loads(values.pop("env.options"))
            options |= {name: str(Path(options[name]).resolve()) for name in ("file", "eval_file")}
            assert json.loads(config.env.options) == options
        for key, value in values.items():
            section, _, name = key.rpartition(".")
            assert getattr(getattr(config, section, config), name) == value, (run, key)


@pytest.mark.parametrize("run", RUNS)
def test_it_resumes_with_the_rows_and_metrics_of_the_release(run, facts, capsys):
    expected = facts[run]["next_update"]
    summary = assert_resumes(capsys, run, expected, CORRECTED_METRICS)

    # The release's outcomes still pair with today's.
    gain, released_gain = summary["gains"]["test"], facts[run]["summary"]["gains"]["test"]
    assert (gain["tasks"], gain["before"]) == (released_gain["tasks"], released_gain["before"])
    assert gain["after"] == pytest.approx(expected["eval/success"])


@pytest.mark.parametrize("run", ["branch", "constrained_lora", "prompts"])
def test_it_evaluates_and_exports(run, facts, capsys):
    assert_evaluates_and_exports(capsys, run, facts[run]["evaluation"])


@pytest.mark.parametrize("run", ["branch", "prompts"])
def test_a_kept_evaluation_compares_and_reports(run, facts, capsys):
    (result,) = printed(capsys, "compare", f"kept_{run}", run)
    released = facts[run]["comparison"]
    for key in ("difference", "low", "high", "a", "b", "tasks"):
        assert result[key] == pytest.approx(released[key]), key
    assert result["flipped"] == released["flipped"]
    assert result["categories"].keys() == released["categories"].keys()
    (result,) = printed(capsys, "report", f"kept_{run}", "--out=out")
    assert result["files"] == ["viewer.html"]


def test_the_runs_report(facts, capsys):
    (result,) = printed(capsys, "report", *RUNS, "--out=out", "--all")
    assert result["runs"] == len(RUNS) and "viewer.html" in result["files"]
    ours, released = (Path(x, "runs.csv").read_text().splitlines() for x in ("out", "expected"))
    assert sorted(csv.reader(ours)) == sorted(csv.reader(released))


def test_outcomes_without_fingerprints_are_not_paired_with_a_rewritten_file(facts, capsys, caplog):
    original = Path("test.jsonl").read_text()
    Path("test.jsonl").write_text(original.replace("PEN", "COIN"))
    assert main(["compare", "kept_prompts", "prompts"]) == 1
    assert "The data has changed" in capsys.readouterr().err
    assert main(["train", "--workdir=prompts", "--config.num_updates=4"]) == 1
    assert "The rows have changed" in capsys.readouterr().err
    Path("test.jsonl").write_text(original)
    printed(capsys, "train", "--workdir=prompts", "--config.num_updates=4")

    # From its first resume on, the run also knows its reward's code.
    assert "The code of" not in caplog.text
    Path("marks.py").write_text(Path("marks.py").read_text().replace("% 2", "% 3"))
    printed(capsys, "train", "--workdir=prompts")
    assert "The code of marks has changed" in caplog.text
