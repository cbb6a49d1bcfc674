"""A task from a file and a function."""

import csv
import io
import json

import pyarrow
import pyarrow.parquet
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.faults import untimed_metrics
from tests.runs import read_lines, small_config
from uniopsd import train
from uniopsd.errors import UserError
from uniopsd.files import read_table
from uniopsd_envs import rewards
from uniopsd_envs.prompts import PromptsEnv

ROWS = [{"prompt": 'Say "é", twice;\nplease', "answer": "é é"}, {"prompt": "1|2", "answer": "3,5"}]
EXACT = "uniopsd_envs.rewards:exact_match"


def as_csv(rows, delimiter=",", header=(" Prompt", "ANSWER")):
    csv.writer(text := io.StringIO(), delimiter=delimiter).writerows([header, *rows])
    return text.getvalue()


def table(path, content):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return [row.data for row in read_table(path, "prompt")]


@pytest.mark.parametrize("delimiter", ",;\t|")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_what_spreadsheets_save(tmp_path, delimiter, encoding):
    text = as_csv([ROWS[0].values(), ["", ""], [], ROWS[1].values(), [" ", "", ""]], delimiter)
    for start in ("", f"sep={delimiter}\r\n", f"My title\r\n{delimiter}\r\n"):
        assert table(tmp_path / "rows.txt", (start + text).encode(encoding)) == ROWS


@given(
    st.lists(st.tuples(*[st.text('a,;|"\t\n é', max_size=6).map("x{}".format)] * 2)),
    st.sampled_from(",;\t|"),
)
def test_any_cells_come_back(tmp_path_factory, cells, delimiter):
    found = table(
        tmp_path_factory.getbasetemp() / "cells.csv", as_csv(cells, delimiter, ("prompt", "b"))
    )
    assert [tuple(row.values()) for row in found] == cells


def test_one_column_json_and_parquet(tmp_path):
    assert table(tmp_path / "a", 'prompt\nOne, two; three\n"x\ny"') == [
        {"prompt": "One, two; three"},
        {"prompt": "x\ny"},
    ]
    upper = [{key.title(): x for key, x in row.items()} for row in ROWS]
    assert table(tmp_path / "b", "\n\n".join(map(json.dumps, [*upper, {}]))) == ROWS
    pyarrow.parquet.write_table(pyarrow.Table.from_pylist([*upper, {}]), tmp_path / "c")
    assert table(tmp_path / "d", (tmp_path / "c").read_bytes()) == ROWS


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("question,answer\na,b", "line 2: field 'prompt' is missing. The columns are: question"),
        ("prompt,answer\na,b\n\n,c", "line 4: field 'prompt' must be text"),
        ("prompt,answer\na,b,c", "line 2: there are more cells"),
        ('prompt,answer\n"a,b\nc,d', "line 2: not valid CSV"),
        ("prompt,Prompt\na,b", "two columns are called 'prompt'"),
        ("prompt,answer\n", "has no rows"),
        ("", "has no rows"),
        ("PK\x03\x04", "Save the sheet as CSV"),
    ],
)
def test_a_bad_file_is_explained(tmp_path, content, words):
    (tmp_path / "rows.csv").write_text(content)
    with pytest.raises(UserError, match=words):
        PromptsEnv(str(tmp_path / "rows.csv"), EXACT)


@pytest.mark.parametrize(
    ("reward", "response", "answer", "expected"),
    [
        (rewards.exact_match, "<think>Rome?</think> paris.", "Paris", 1),
        (rewards.exact_match, "So <answer>b</answer>", ["a", "b"], 1),
        (rewards.exact_match, "5", 5.0, 1),
        (rewards.exact_match, "Not Paris", "Paris", 0),
        (rewards.numeric, "3 + 1,231 = 1,234.", 1234, 1),
        (rewards.numeric, r"\boxed{\frac{1}{2}} in 3 steps", "0,5", 1),
        (rewards.numeric, "It is -$7.50", "So 1 + 2\n#### -7.5", 1),
        (rewards.numeric, "10-7", 7, 1),
        (rewards.numeric, "10000001", 10000000, 0),
        (rewards.numeric, "None", 0, 0),
    ],
)
def test_the_shipped_rewards(reward, response, answer, expected):
    assert reward(response, answer=answer, response="another column") == expected


def scored(response, level, **_):
    return eval(level)


def options(tmp_path, levels, **more):
    messages = json.dumps([{"role": "user", "content": "go"}])
    rows = [[messages if i else "bring KEY", x] for i, x in enumerate(levels)]
    (tmp_path / "rows.csv").write_text(as_csv(rows, header=("Prompt", "Level")))
    given = {"file": str(tmp_path / "rows.csv"), "reward": "tests.envs.test_prompts:scored", **more}
    return {
        "env__id": "uniopsd_envs:Prompts-v0",
        "env__options": json.dumps(given),
        "eval__every": 1,
    }


def test_all_rows_train_and_nothing_is_evaluated_unless_asked(tmp_path, caplog):
    train(
        small_config(**options(tmp_path, ["0.25", "len(response)", "True", "0"])), tmp_path / "run"
    )
    for row in read_lines(tmp_path / "run/rows/000001.jsonl"):
        assert row["reward"] == {"1": 0.25, "2": len(row["response"]), "3": 1, "4": 0}[row["task"]]
    assert (
        "eval/success" not in untimed_metrics(tmp_path / "run")[-1]
        and "not evaluated" in caplog.text
    )


def test_evaluation_takes_a_second_file_or_a_share_that_no_twin_leaks_from(tmp_path):
    (file := tmp_path / "rows.csv").write_text(as_csv([[f"q{i % 20}", "a"] for i in range(40)]))
    env = PromptsEnv(str(file), EXACT, eval_share=0.25)
    trained, held = (
        {env.reset(options={"task": x})[0] for x in env.tasks(y)} for y in ("train", "test")
    )
    assert (len(trained), len(held), trained & held) == (15, 5, set())
    (tmp_path / "more.csv").write_text("prompt,answer\nnew,b")
    env = PromptsEnv(str(file), EXACT, str(tmp_path / "more.csv"))
    assert len(env.tasks("train")) == 40 and env.tasks("valid_seen") == ["eval/1"]
    assert env.reset(options={"task": "eval/1"})[0] == "new" and env.step("B")[1] == 1


@pytest.mark.parametrize(
    ("level", "words"),
    [("1/0", "raised ZeroDiv"), ("'1'", "returned '1'"), ("1e999", "returned inf")],
)
def test_a_reward_that_fails_stops_the_run_and_names_the_row(tmp_path, level, words):
    with pytest.raises(UserError, match=rf"rows\.csv, line 3: the reward \S+ {words}"):
        train(small_config(**options(tmp_path, ["1", level])), tmp_path / "run")
