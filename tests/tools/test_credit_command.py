"""The `credit` command against an independent implementation, and on files as people save them."""

import gzip
import io
import json
import random

import numpy as np
import pytest

from tests.data import shared
from tests.runs import printed, read_lines
from uniopsd.cli import main

ROW = {"update": 1, "task": 7, "anchor": "é", "episode_return": 0, "step_return": 0, "gaps": [-1]}
ROWS = [ROW | {"episode_return": 4, "step_return": 2, "gaps": [0, 0], "note": [1]}, ROW]
# A^E = ±2 and A^S = ±1. The second row's weight saturates: 1 + 0.495 × 0.2.
ADVANTAGES = [pytest.approx([3, 3]), pytest.approx([-3.099])]


def as_lines(rows):
    return "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in rows)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "my rows.jsonl"


@pytest.fixture
def credit(path, capsys):
    """Runs the command on rows or bytes. Gives the printed rows, or the message of a refusal."""

    def run(content, *flags, argument=path):
        path.write_bytes(content if isinstance(content, bytes) else as_lines(content).encode())
        status, (out, error) = main(["credit", str(argument), *flags]), capsys.readouterr()
        assert status == 0 or (out == "" and error.count("\n") <= 1)
        return error if status else [json.loads(line) for line in out.splitlines()]

    return run


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("method", ["uniopsd", "invvar", "frozen_rho", "gigpo"])
def test_credit_cases(credit, method, shuffled):
    rows, expected = (read_lines(shared(f"credit_cases/{x}.jsonl")) for x in ("rows", method))
    order = random.Random(0).sample(range(len(rows)), len(rows)) if shuffled else range(len(rows))
    printed = credit([rows[i] for i in order], f"--method={method}")
    for found, i in zip(printed, order, strict=True):
        assert found.items() >= rows[i].items()
        for name, value in expected[i].items():
            np.testing.assert_allclose(found[name], value, rtol=0, atol=1e-4, err_msg=f"{i} {name}")
        for name in ("outcome_credit", "fused_credit"):
            assert (found[name] == 0) == (expected[i][name] == 0)


@pytest.mark.parametrize(
    "content",
    [
        as_lines(ROWS).encode("utf-8-sig"),
        as_lines(ROWS).replace("\n", "\r\n\r\n").encode("utf-16"),
        gzip.compress(as_lines(ROWS).encode(), mtime=0),
        json.dumps(ROWS, indent=2).encode(),
        [ROWS[0], ROW | {"task": "7", "update": "1"}],
        [ROWS[0], ROW | {"task": 7.0, "update": 1.0, "advantages": "stale"}],
    ],
    ids=["bom", "utf-16 and crlf", "gzip", "array", "ids as text", "ids as floats"],
)
def test_saved_forms(credit, content):
    printed = credit(content)
    assert [row["advantages"] for row in printed] == ADVANTAGES
    assert printed[0]["note"] == [1]


def test_standard_input(credit, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(as_lines(ROWS).encode())))
    assert [row["advantages"] for row in credit([], argument="-")] == ADVANTAGES


def test_constants_come_from_flags_or_from_a_run(credit, path):
    flags = "--method=gigpo", "--config.credit.omega=0.5"
    assert credit(ROWS, *flags)[1]["advantages"] == [-2.5]

    (path.parent / "rows").mkdir()
    (path.parent / "rows/000001.jsonl").write_text(as_lines(ROWS), "utf-8")
    (path.parent / "metrics.jsonl").touch()
    config = {"format_version": 1, "method": "gigpo", "credit": {"omega": 0.5}}
    (path.parent / "config.json").write_text(json.dumps(config))
    assert credit([], argument=path.parent)[1]["advantages"] == [-2.5]


def test_absent_updates_are_warned_about(credit, caplog):
    credit(ROWS)
    assert not caplog.text
    credit([row | {"update": 15} for row in ROWS])
    assert "controller has not seen them" in caplog.text


@pytest.mark.parametrize(
    ("field", "value"),
    [
        *((field, ...) for field in ROW),
        ("update", 0),
        ("update", 1.5),
        ("task", None),
        ("anchor", ["a"]),
        ("step_return", float("nan")),
        ("step_return", "0"),
        ("episode_return", True),
        ("episode_return", 1e30),
        ("gaps", []),
        ("gaps", -1),
        ("gaps", [0, None]),
        ("gaps", [float("-inf")]),
        ("gaps", [[0]]),
    ],
)
def test_a_bad_field_is_named_and_nothing_is_printed(credit, path, field, value):
    bad = {name: x for name, x in (ROW | {field: value}).items() if x is not ...}
    assert f"{path}, line 3: field '{field}'" in credit([*ROWS, bad])


@pytest.mark.parametrize(
    ("change", "field"),
    [({}, "episode"), *(({"episode": 0, "span": x}, "span") for x in ([0, 2], [0.5, 1], [1]))],
)
def test_stepopsd_needs_episodes_and_sound_spans(credit, change, field):
    assert f"line 1: field '{field}'" in credit([ROW | change], "--method=stepopsd")


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        (as_lines(ROWS).encode()[:-9], [], "line 2: not valid JSON"),
        (b'{"gaps": ' + b"[" * 9999, [], "line 1: nested"),
        (b"\n", [], "There are no rows"),
        (ROWS, ["--method=ppo"], "Choose one of uniopsd"),
        (ROWS, ["--config.credit.omgea=1"], "Did you mean credit.omega"),
        (ROWS, ["--config.credit.u=0"], "credit.u must be above 0"),
        ([ROW] * 2**14 + [ROW | {"gaps": [0] * 2**15}], [], "tells the updates apart"),
    ],
    ids=["cut off", "nested", "empty", "method", "key", "value", "size"],
)
def test_other_refusals(credit, content, flags, message):
    assert message in credit(content, *flags)


@pytest.mark.parametrize("method", ["uniopsd", "invvar", "rlsd", "stepopsd"])
@pytest.mark.parametrize("kind", [bool, int])
def test_forced_tokens_have_no_share_in_any_mean(credit, method, kind):
    """So rows get the credit that they would have without those tokens."""
    rng, plain, padded = random.Random(0), [], []
    for i in range(24):
        gaps = [rng.gauss(0, 1) for _ in range(rng.randint(1, 4))]
        returns = {"episode_return": i // 2 % 3, "step_return": rng.randint(0, 2)}
        plain.append(ROW | returns | {"anchor": i % 5, "episode": i // 2, "gaps": gaps})
        forced = [kind(x) for x in (1, *[0] * len(gaps), 1, 1)]
        padded.append(plain[-1] | {"gaps": [9, *gaps, 0, 0], "forced": forced})
    pairs = zip(*(credit(rows, f"--method={method}") for rows in (padded, plain)), strict=True)
    for ours, expected in pairs:
        assert ours["advantages"] == pytest.approx([0, *expected["advantages"], 0, 0], abs=1e-5)
        assert ours["outcome_weight"] == pytest.approx(expected["outcome_weight"], abs=1e-5)


def test_a_row_that_is_all_forced_stays_in_its_groups(credit):
    first, second = credit([ROWS[0] | {"forced": [True, True]}, ROW])
    assert (first["episode_credit"], first["outcome_credit"], first["advantages"]) == (2, 1, [0, 0])
    assert second["advantages"] == ADVANTAGES[1]


@pytest.mark.parametrize("forced", [[True], [True, "no"], [0, 2], True])
def test_a_bad_mask_is_refused(credit, forced):
    assert "line 1: field 'forced'" in credit([ROWS[0] | {"forced": forced}])


def write_run(folder, omega, returns):
    rows = [ROW | {"episode_return": value, "step_return": value} for value in returns]
    (folder / "rows").mkdir(parents=True)
    (folder / "rows/000001.jsonl").write_text(as_lines(rows), "utf-8")
    (folder / "metrics.jsonl").touch()
    config = {"format_version": 1, "method": "gigpo", "credit": {"omega": omega}}
    (folder / "config.json").write_text(json.dumps(config))


def test_two_runs_are_credited_apart_each_with_its_own_constants(tmp_path, capsys):
    write_run(tmp_path / "a", 1.0, [0, 2])
    write_run(tmp_path / "b", 0.5, [10, 14])
    rows = printed(capsys, "credit", tmp_path / "a", tmp_path / "b")
    assert [row["advantages"] for row in rows] == [[-2], [2], [-3], [3]]
    rows = printed(capsys, "credit", *sorted(tmp_path.glob("*/rows/*")))
    assert [row["episode_credit"] for row in rows] == [-1, 1, -2, 2]


def test_loose_files_that_share_an_update_are_pointed_out(credit, tmp_path, caplog):
    other = tmp_path / "other.jsonl"
    placed = [row | {"episode": number, "turn": 0} for number, row in enumerate(ROWS)]
    other.write_text(as_lines(placed[1:]), "utf-8")
    assert [row["advantages"] for row in credit(placed[:1], str(other))] == ADVANTAGES
    assert "parts of one batch" in caplog.text
    assert "credit each run's rows alone" in credit(placed, str(other))
    assert "credit each run's rows alone" in credit([*placed, placed[0] | {"step_return": 7}])
    assert len(credit([*placed, placed[0]])) == len(placed) + 1


def test_rows_come_in_any_table_and_keep_their_headers(credit):
    table = "Update;Task;Anchor;Episode_Return;Step_Return;Gaps\n1;a;b;4;4;[0, 0]\n1;a;b;0;0;[0]\n"
    printed = credit(table.encode(), "--method=gigpo")
    assert [(row["Task"], row["advantages"]) for row in printed] == [("a", [4, 4]), ("a", [-4])]
