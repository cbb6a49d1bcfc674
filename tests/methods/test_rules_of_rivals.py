"""Worked numbers from running each method's released code, through the `credit` command."""

import json

import numpy as np
import pytest

from tests.runs import printed
from uniopsd import load_config
from uniopsd.cli import main
from uniopsd.config import flatten
from uniopsd.settings import freeze


def episode(number, anchors, won, gamma=0.95, **fields):
    """Its rows. Further fields hold a value for each turn."""
    return [
        {"update": 30, "task": "t", "episode": number, "turn": turn, "anchor": anchor, "won": won}
        | {"valid": True, "gaps": [0.0], "episode_return": 10.0 * won}
        | {"step_return": 10.0 * won * gamma ** (len(anchors) - 1 - turn)}
        | {name: values[turn] for name, values in fields.items()}
        for turn, anchor in enumerate(anchors)
    ]


def write(folder, rows):
    (folder / "rows.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    return str(folder / "rows.jsonl")


@pytest.fixture
def advantages(tmp_path, capsys):
    def of(method, rows, *settings):
        """Rows go in backwards, so that nothing can lean on their order."""
        flags = f"--method={method}", *(f"--config.credit.{x}" for x in settings)
        found = printed(capsys, "credit", write(tmp_path, rows[::-1]), *flags)
        return [x for row in found[::-1] for x in row["advantages"]]

    return of


THREE = episode(0, "abc", True) + episode(1, "adb", False) + episode(2, "ab", False)


def test_agentopsd(advantages):
    gaps = {"gaps": [[0.5], [-0.25, -0.75], [0.2]]}
    rows = episode(0, "abc", True, **gaps) + episode(1, "abc", False, **gaps)
    found = advantages(
        "agentopsd", rows + episode(2, "a", False, gaps=[[3.0]]) + episode(3, "ab", False)
    )
    # One win in four: the prior is 0.25, and the episodes' advantages are 1.5 and -0.5.
    won, lost = [1.0971, 0.9, 0.9, 1.0405], [-0.9029, -1.1, -1.1, -0.9595]
    expected = [*np.multiply(won, 1.5), *np.multiply(lost, 0.5), -0.5, -0.5, -0.5]
    assert found == pytest.approx(expected, abs=2e-4)


def test_adrs(advantages):
    def rows(first_wins):
        first = episode(0, "a", first_wins, gaps=[[0.1, 0, 0]], logprobs=[[-0.2, -0.5, -1.2]])
        return first + episode(1, "a", not first_wins, gaps=[[0, -1]], logprobs=[[-0.2, -1]])

    expected, plain = (
        [0.7268, 0.7110, 0.6835, -0.6892, -0.7250],
        np.repeat([0.7071, -0.7071], [3, 2]),
    )
    assert advantages("adrs", rows(True)) == pytest.approx(expected, abs=1e-4)
    assert advantages("adrs", rows(False)) == pytest.approx(expected - 2 * plain, abs=2e-4)
    for update in (20, 71):
        outside = [row | {"update": update} for row in rows(True)]
        assert advantages("adrs", outside) == pytest.approx(plain, abs=1e-4)


def test_hgpo(advantages):
    expected = [1.4142, 1.1657, 0, -0.7071, 0, -0.7071, -0.7071, -0.8828]
    assert advantages("hgpo", THREE) == pytest.approx(expected, abs=1e-4)
    expected = [6.0167, 5.3833, 0, -3.0083, 0, -3.1667, -3.0083, -4.1167]
    assert advantages("hgpo", THREE, "mode=mean_norm") == pytest.approx(expected, abs=1e-4)
    twice = episode(0, "ab", True) + episode(1, "ab", True) + episode(2, "db", False)
    assert advantages("hgpo", twice)[1] == pytest.approx(0.7071, abs=1e-4)


def test_graphgpo(advantages):
    rows = [row | {"next_state": "e"} if i in (5, 7) else row for i, row in enumerate(THREE)]
    expected = [1.7850, 2.3623, 1.2076, -1.8792, -0.7246, -1.3019, -0.1472, -1.3019]
    assert advantages("graphgpo", rows) == pytest.approx(expected, abs=2e-4)
    # With keys of the states, the anchors have no say.
    keyed = [row | {"state": row["anchor"], "anchor": "Nothing happens."} for row in rows]
    assert advantages("graphgpo", keyed) == pytest.approx(expected, abs=2e-4)


def test_rloo_and_dr_grpo(advantages):
    rows = [*THREE[:4], THREE[0] | {"task": "alone"}]
    assert advantages("rloo", rows) == pytest.approx([10 / 3] * 3 + [-10, 10])
    assert advantages("dr_grpo", rows) == pytest.approx([2.5] * 3 + [-7.5, 10])


@pytest.mark.parametrize(
    ("method", "field"),
    [
        *(("agentopsd", "won"), ("agentopsd", "episode"), ("adrs", "logprobs"), ("hgpo", "turn")),
        *(("graphgpo", "valid"), ("graphgpo", "next_state")),
    ],
)
def test_a_missing_field_is_named(tmp_path, capsys, method, field):
    rows = [{key: x for key, x in row.items() if key != field} for row in THREE]
    assert main(["credit", write(tmp_path, rows), f"--method={method}"]) == 1
    assert f"field '{field}' is missing" in capsys.readouterr().err


def test_a_methods_constants_replace_defaults_and_nothing_else(tmp_path):
    assert load_config("alfworld_3b:dapo").loss.clip_high == 0.28
    assert load_config("webshop_3b:graphgpo").credit.distance_discount == 0.2
    assert load_config("searchqa_3b:hgpo").credit.history_depth == 4
    assert load_config("searchqa_3b:dr_grpo").loss.kl == 0.001  # Its file changes that.
    flagged = load_config("alfworld_3b:hgpo", {"credit.gamma": "1"})
    assert freeze(flagged, {"seed": 3}).credit.gamma == 1
    assert freeze(flatten(flagged), stored=True) == flagged
    for before, after in (("gspo", "hgpo"), ("uniopsd", "dapo"), ("dr_grpo", "no_fusion")):
        changed = freeze(load_config(f"alfworld_3b:{before}"), {"method": after})
        assert changed == load_config(f"alfworld_3b:{after}")


@pytest.mark.parametrize("name", ["no_fusion", "no_modulation", "invvar"])
def test_an_ablation_applies_to_every_config(name):
    assert load_config(f"alfworld_3b:{name}") == load_config(f"ablations/{name}")
    ours, theirs = load_config(f"webshop_7b:{name}"), load_config(f"ablations/{name}")
    assert (ours.method, ours.credit, ours.env) == (
        theirs.method,
        theirs.credit,
        load_config("webshop_7b").env,
    )
