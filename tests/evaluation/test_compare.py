"""Repeated evaluation, kept episodes, and paired differences."""

import base64
import gzip
import json
import re

import pytest
import scipy.stats

from tests.faults import tiny_config
from tests.runs import printed, read_lines
from uniopsd import train
from uniopsd.cli import main
from uniopsd.evaluation.estimates import paired, reliability
from uniopsd.evaluation.pairing import pair_tasks
from uniopsd.store.outcomes import Outcome, Outcomes


def outcomes(**wins):
    return [Outcome(task, x == "1", "ab"[task > "b"]) for task, text in wins.items() for x in text]


def test_pass_at_k_and_its_twin_by_hand():
    found = reliability(outcomes(a="1100", b="1111", c="0000"))
    assert [found[f"pass@{k}"] for k in (1, 2, 4)] == pytest.approx([1 / 2, (5 / 6 + 1) / 3, 2 / 3])
    assert [found[f"pass^{k}"] for k in (1, 2, 4)] == pytest.approx([1 / 2, (1 / 6 + 1) / 3, 1 / 3])
    wilson = scipy.stats.binomtest(1, 3).proportion_ci(method="wilson")
    once = reliability(outcomes(a="1", b="0", c="0"))
    assert (once["low"], once["high"]) == pytest.approx(tuple(wilson))


def test_a_paired_difference_is_scipys():
    first = Outcomes(outcomes(a="10", b="00", c="11", d="10", e="1"), {})
    second = Outcomes(outcomes(a="11", b="10", c="01", d="01"), {})
    found = paired(pair_tasks(first, second, "success", print), "success")
    interval = scipy.stats.ttest_rel([1, 0.5, 0.5, 0.5], [0.5, 0, 1, 0.5]).confidence_interval()
    assert (found["difference"], found["low"], found["high"]) == pytest.approx((0.125, *interval))
    assert found["flipped"] == {"gained": ["a", "b"], "lost": ["c"]} and found["tasks"] == 4
    assert {name: x["difference"] for name, x in found["categories"].items()} == {
        "a": 0.5,
        "b": -0.25,
    }


def test_kept_episodes_replay_show_and_compare(tmp_path, capsys):
    train(tiny_config(num_updates=2, optim__learning_rate=0.01), run := tmp_path / "run")
    results = [
        printed(
            capsys,
            "evaluate",
            f"--workdir={run}",
            f"--step={x}",
            "--samples=3",
            f"--out={tmp_path}/{x}",
        )[0]
        for x in (0, 2)
    ]
    kept = read_lines(tmp_path / "0/episodes.jsonl")
    assert results[0]["episodes"] == len(kept) == 30 and results[0]["low"] < results[0]["success"]
    assert results[0]["pass@3"] == len({x["task"] for x in kept if x["won"]}) / 10
    replayed = printed(
        capsys,
        "play",
        "--config=quickstart",
        "--config.env.id=tests.lottery:Lottery-v0",
        "--config.env.max_turns=3",
        tmp_path / "0",
    )
    assert [x["won"] for x in replayed] == [x["won"] for x in kept]
    page = (tmp_path / "0/viewer.html").read_text()
    (shown,) = json.loads(re.search(r'id="runs">(.*?)</script>', page)[1])
    turns = json.loads(gzip.decompress(base64.b64decode(shown["updates"][0]["tasks"][0]["turns"])))
    assert [x["tokens"][0] for x in turns] == [text for x in kept[:3] for text in x["responses"]]

    sides = (
        [tmp_path / "0", tmp_path / "2"],
        [tmp_path / "0", run],
        [f"{run}:0", run, "--samples=3"],
    )
    compared = [printed(capsys, "compare", *x)[0] for x in sides]
    assert (
        compared[0]["flipped"]
        == compared[1]["flipped"]
        == compared[2]["flipped"]
        != {"gained": [], "lost": []}
    )
    assert [x["difference"] for x in compared] == pytest.approx(
        [results[1]["success"] - results[0]["success"]] * 3
    )
    for words, message in (
        ([run, f"{run}:7"], "no checkpoint 7"),
        ([run, tmp_path / "none"], "no run in"),
    ):
        assert main(["compare", *map(str, words)]) == 1 and message in capsys.readouterr().err
