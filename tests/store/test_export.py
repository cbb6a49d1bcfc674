"""What an export says beside its weights, and which step it takes."""

import json

import pytest

from tests.runs import read_lines, small_config
from uniopsd import UserError, export, train


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    workdir = tmp_path_factory.mktemp("run")
    train(small_config(num_updates=1, eval__every=1), workdir)
    return workdir


def rewrite_last_line(run, change):
    first, last = read_lines(run / "metrics.jsonl")
    (run / "metrics.jsonl").write_text(f"{json.dumps(first)}\n{json.dumps(change(last))}\n")


def test_an_export_caps_no_request_and_its_card_keeps_a_name_as_text(run, tmp_path):
    name = "<img src=x>\n# [a](b)"
    rewrite_last_line(run, lambda line: line | {f"eval/metrics/{name}": 2})
    record = json.loads((run / "config.json").read_text())
    record["eval"]["metric"] = name
    (run / "config.json").write_text(json.dumps(record))
    export(run, tmp_path)
    assert "max_new_tokens" not in (tmp_path / "generation_config.json").read_text()
    assert r"a mean \<img src=x\> \# \[a\](b) of 2" in (tmp_path / "README.md").read_text()


def test_the_untrained_model_is_not_the_best_for_being_the_only_one_evaluated(run, tmp_path):
    rewrite_last_line(run, lambda line: {"update": line["update"]})
    with pytest.raises(UserError, match="No trained checkpoint"):
        export(run, tmp_path, step="best")
