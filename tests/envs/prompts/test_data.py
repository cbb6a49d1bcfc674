"""A task from a file and a function."""

import csv
import hashlib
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
from uniopsd.tables import read_table
from uniopsd_envs.prompts import PromptsEnv

ROWS = [{"prompt": 'Say "é", twice;\nplease', "answer": "é é"}, {"prompt": "1|2", "answer": "3,5"}]
EXACT = "uniopsd_envs.rewards:exact_match"
NUMERIC = "uniopsd_envs.rewards:numeric"
CHAT = [{"role": "user", "content": "How many?"}]


def as_csv(rows, delimiter=",", header=(" Prompt", "ANSWER")):
    csv.writer(text := io.StringIO(), delimiter=delimiter).writerows([header, *rows])
    return text.getvalue()


def table(path, content):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return [row.data for row in read_table(path, "prompt")]


@pytest.mark.parametrize("delimiter", ",;\t|")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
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
        ("text,answer\na,b", "line 2: field 'prompt' is missing. The columns are: text"),
        ("prompt,answer\na,b\nc, ", "line 3: field 'answer' is empty"),
        ("prompt,answer\na,['Paris' 'Lyon']", "line 2: field 'answer' .* as NumPy prints"),
        ("prompt,answer\na,b\nc,NaN", "line 3: field 'answer' is NaN"),
        ('{"prompt": "a", "answer": 0}\n{"prompt": "b"}', "line 2: field 'answer' is missing"),
        ('{"prompt": "a", "answer": NaN}', "line 1: field 'answer' is NaN"),
        ('{"prompt": "a", "answer": [""]}', "line 1: .* the answer is empty"),
        ('{"prompt": [{"role": "usr", "content": "a"}]}', "line 1: .* has the role 'usr'"),
        ('{"prompt": [{"role": "user", "content": [{"type": "image"}]}]}', "Only text"),
        ("prompt\n[{'role': 'user', 'content': 'cut o...", "line 2: .* a whole list of messages"),
        ('{"prompt": "a", "answer": 1, "tools": ["add"]}', "line 1: field 'tools' offers add"),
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


def scored(response, level, **_):
    return eval(level)


def options(tmp_path, levels, **more):
    messages = json.dumps([{"role": "user", "content": "go"}])
    rows = [[messages if i else "bring KEY", x] for i, x in enumerate(levels)]
    (tmp_path / "rows.csv").write_text(as_csv(rows, header=("Prompt", "Level")))
    given = {
        "file": str(tmp_path / "rows.csv"),
        "reward": "tests.envs.prompts.test_data:scored",
        **more,
    }
    return {
        "env__id": "uniopsd_envs:Prompts-v0",
        "env__options": json.dumps(given),
        "eval__every": 1,
    }


def test_all_rows_train_and_nothing_is_evaluated_unless_asked(tmp_path, caplog):
    settings = options(tmp_path, ["0.25", "len(response)", "True", "0"])
    with pytest.raises(UserError, match=r"scored ranges from 0 to .*env\.win_threshold"):
        train(small_config(**settings), tmp_path / "run")
    train(small_config(**settings, env__win_threshold=0), tmp_path / "run")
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


def test_no_folder_or_pattern_leads_training_and_evaluation_to_one_file(tmp_path):
    first, second = (saved(tmp_path / name, ROWS) for name in ("a.jsonl", "b.jsonl"))
    for file, eval_file in ((tmp_path, tmp_path), (tmp_path, second), (first, tmp_path / "*")):
        with pytest.raises(UserError, match="Both file and eval_file lead to"):
            PromptsEnv(file, EXACT, eval_file)
    assert PromptsEnv(first, EXACT, first).tasks("test") == ["eval/1", "eval/2"]


@pytest.mark.parametrize(
    ("level", "words"),
    [("1/0", "raised ZeroDiv"), ("'1'", "returned '1'"), ("1e999", "returned inf")],
)
def test_a_reward_that_fails_stops_the_run_and_names_the_row(tmp_path, level, words):
    with pytest.raises(UserError, match=rf"rows\.csv, line 3: the reward \S+ {words}"):
        train(small_config(**options(tmp_path, ["1", level])), tmp_path / "run")


def saved(path, rows):
    if path.suffix == ".parquet":
        pyarrow.parquet.write_table(pyarrow.Table.from_pylist(rows), path)
    else:
        path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    return str(path)


@pytest.mark.parametrize("name", ["rows.jsonl", "rows.parquet"])
@pytest.mark.parametrize(
    ("row", "columns", "prompt", "category"),
    [
        ({"question": "How many?", "answer": "9*2=<<9*2=18>>18\n#### 18"}, {}, "How many?", None),
        ({"problem": "How many?", "solution": r"$\boxed{18}$ of 20"}, {}, "How many?", None),
        ({"prompt": CHAT, "solution": "18", "category": 0}, {}, CHAT, "0"),
        ({"messages": [*CHAT, {"role": "assistant", "content": "18"}]}, {}, CHAT, None),
        (
            {"data_source": "s", "prompt": CHAT, "reward_model": {"ground_truth": "18"}},
            {},
            CHAT,
            "s",
        ),
        (
            {"Item": {"Text": "How many?", "keys": [3, 18]}, "answer": 3},
            {"prompt": "Item.Text", "answer": "item.keys.-1"},
            "How many?",
            None,
        ),
    ],
    ids=["gsm8k", "math", "trl", "chat", "verl", "own"],
)
def test_columns_are_found(tmp_path, name, row, columns, prompt, category):
    env = PromptsEnv(saved(tmp_path / name, [row]), NUMERIC, columns=columns)
    for response, reward in (("It is 18.", 1), ("It is 3.", 0)):
        shown, info = env.reset(options={"task": "1"})
        assert (shown, info["category"], env.step(response)[1]) == (prompt, category, reward)


def cell_as_text(response, answer):
    return float(response in json.loads(answer))


@pytest.mark.parametrize(
    ("reward", "cell", "right", "wrong"),
    [
        (EXACT, "['Oslo', 'Christiania']", "Christiania", "['Oslo', 'Christiania']"),
        (EXACT, "[1, 2]", "[1, 2]", "1"),
        (NUMERIC, "[1, 2]", "1", "3"),
        (cell_as_text, '["a", "b"]', "b", "c"),
    ],
)
def test_a_list_in_a_cell(tmp_path, reward, cell, right, wrong):
    (tmp_path / "rows.csv").write_text(as_csv([["Which?", cell]]))
    env = PromptsEnv(str(tmp_path / "rows.csv"), reward)
    env.reset()
    assert (env.step(right)[1], env.step(wrong)[1]) == (1, 0)


def test_a_fingerprint_follows_the_content_and_not_the_place(tmp_path):
    rows = [{"prompt": "a", "answer": "1"}, {"prompt": "a", "answer": "2"}]
    moved = [{"answer": "2", "prompt": "a"}]
    env = PromptsEnv(saved(tmp_path / "a", rows), EXACT, saved(tmp_path / "b.parquet", moved))
    assert env.fingerprint("1") != env.fingerprint("2") == env.fingerprint("eval/1")
    checksum = hashlib.blake2b(json.dumps(rows + moved).encode(), digest_size=8).hexdigest()
    assert env.describe() == {"rows": 3, "checksum": checksum}


def test_large_data_is_checked_once_and_again_when_it_changes(tmp_path, monkeypatch):
    monkeypatch.setenv("UNIOPSD_CACHE", str(tmp_path / "cache"))
    rows = [{"prompt": f"{number} " + "so " * 4000, "answer": "x"} for number in range(100)]
    shards = [saved(tmp_path / "a", rows[:60]), saved(tmp_path / "b", rows[60:])]
    assert PromptsEnv(shards, EXACT).reset(options={"task": "61"})[0].startswith("60 ")
    assert len(list(tmp_path.glob("cache/indexes/prompts-*/rows"))) == 1
    with pytest.raises(UserError, match=r"a, line 1: .* no plain number"):
        PromptsEnv(shards, NUMERIC)
    saved(tmp_path / "b", rows[:40])
    assert PromptsEnv(shards, EXACT).reset(options={"task": "61"})[0].startswith("0 ")
