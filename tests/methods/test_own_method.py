"""A user's own method: swept from its file, and given as an object with state and callbacks."""

import dataclasses
import re

import numpy as np
import pytest

from tests.data import ROOT
from tests.runs import cli, read_lines, results, small_config, small_flags
from uniopsd import Method, StopTraining, UserError, train
from uniopsd.credit import Credit, Evidence
from uniopsd.credit.rows import Rows
from uniopsd.learn import teachers
from uniopsd.learn.losses import Targets
from uniopsd.methods import Experience
from uniopsd.records import Episode, Row, Scores, Turn

PAGE = (ROOT / "docs/how-to/methods.md").read_text()


def test_the_example_sweeps_both_of_its_settings(tmp_path):
    flags = "--methods=gap_bonus:METHOD", "--seeds=0", f"--workdir={tmp_path}", "--jobs=1"
    swept = "--vary=credit.bonus=0.5,2", "--vary=credit.gap_limit=0.25"
    folder = ROOT / "examples/own_method"
    runs = results(cli("sweep", *small_flags(num_updates=1), *flags, *swept, cwd=folder))
    for run, bonus in zip(runs, (0.5, 2), strict=True):
        rows = read_lines(f"{run['workdir']}/rows/000001.jsonl")
        assert max(abs(gap) for row in rows for gap in row["gaps"]) > 0.25
        for row in rows:
            gigpo = row["episode_credit"] + row["outcome_credit"]
            expected = gigpo + bonus * np.clip(row["gaps"], -0.25, 0.25)
            np.testing.assert_allclose(row["advantages"], expected, atol=1e-5)


def test_state_reaches_the_rule_and_survives_a_stop_and_a_failing_callback(tmp_path):
    names = {"__name__": "__main__"}
    exec(re.findall(r"```python\n(.*?)```", PAGE, re.S)[1], names)
    method = dataclasses.replace(names["METHOD"], metrics=lambda seen: seen.state)
    config, lines = small_config(num_updates=3), []

    def stop(metrics):
        raise StopTraining

    assert train(config, tmp_path, method=method, callbacks=[lines.append, stop])["updates"] == 1
    with pytest.raises(KeyError, match="misspelt"):
        train(config, tmp_path, method=method, callbacks=[lines.append, lambda x: x["misspelt"]])
    train(config, tmp_path, method=method, callbacks=[lines.append])

    assert lines == read_lines(tmp_path / "metrics.jsonl")[1:]
    baseline = 0
    for line in lines:
        rows = read_lines(tmp_path / f"rows/{line['update']:06}.jsonl")
        returns = np.array([row["episode_return"] for row in rows])
        assert line["method/baseline"] == pytest.approx(baseline)
        assert [row["advantages"][0] for row in rows] == pytest.approx(returns - baseline, abs=1e-5)
        baseline = 0.9 * baseline + 0.1 * returns.mean()
    assert len(lines) == 3 and baseline


def test_a_stale_teacher_is_copied_when_it_is_due_or_missing():
    config = small_config(teacher__refresh_every=3)
    kept, trained = {"embed": "old"}, {"embed": "new"}
    renewed = [teachers.stale_copy(kept, trained, x, config) is trained for x in range(1, 6)]
    assert renewed == [True, False, False, True, False]
    assert teachers.stale_copy({}, trained, 2, config) is trained  # as in a branch into it


def test_a_broken_contract_is_explained():
    with pytest.raises(UserError, match="a string for each of the 2 rows"):
        Method(teacher=lambda rows, config: ["one"]).contexts([None] * 2, small_config(), {})
    with pytest.raises(UserError, match="which a checkpoint cannot save"):
        Method(state={"seen": {1}}).filled({})
    with pytest.raises(UserError, match="among turn, won"):
        Method(reads=("wins",))


@pytest.mark.parametrize(
    "record",
    [Method, Row, Episode, Turn, Evidence, Rows, Credit, Targets, Experience, Scores],
)
def test_the_docs_explain_every_field(record):
    fields = getattr(record, "_fields", None) or [x.name for x in dataclasses.fields(record)]
    if record is Targets:  # The others are the trainer's own.
        fields = [name for name in fields if name not in Targets._field_defaults]
    assert [name for name in fields if not re.search(f"`{name}[`=]", PAGE)] == []
