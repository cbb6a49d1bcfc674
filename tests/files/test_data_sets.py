"""Data sets as they are published: their files, and the conversations in their cells."""

import json

import datasets
import numpy as np
import pandas
import pyarrow.feather
import pytest
from hypothesis import given
from hypothesis import strategies as st

from uniopsd import files, tables
from uniopsd.errors import UserError


def prompts_in(source, *splits):
    paths = tables.data_files(source, *splits)
    return [row.data["prompt"] for path in paths for row in tables.read_table(path, "prompt")]


def data_set(*prompts):
    return datasets.Dataset.from_dict({"prompt": prompts})


def test_shards_come_in_the_order_of_their_numbers(tmp_path):
    for number in (10, 2, 1):
        (tmp_path / f"part-{number}.jsonl").write_text(json.dumps({"prompt": number}))
    (tmp_path / "README.md").write_text("About")
    (tmp_path / "._part-1.jsonl").write_bytes(b"\0\5")
    assert prompts_in(tmp_path) == prompts_in(f"{tmp_path}/part-*") == [1, 2, 10]
    assert prompts_in([tmp_path / "part-2.jsonl", f"{tmp_path}/part-1*"]) == [2, 1, 10]
    with pytest.raises(UserError, match="named twice"):
        prompts_in([tmp_path, tmp_path / "part-2.jsonl"])
    with pytest.raises(UserError, match="No such file"):
        prompts_in(f"{tmp_path}/*.csv")


def test_a_folder_with_splits_never_trains_on_its_test_split(tmp_path):
    splits = {"train": data_set("a", "b", "c"), "test": data_set("d")}
    datasets.DatasetDict(splits).save_to_disk(tmp_path / "saved", num_shards={"train": 2})
    for name, split in splits.items():
        split.to_parquet(tmp_path / "clone" / "main" / f"{name}-00000-of-00001.parquet")
    for folder in (tmp_path / "saved", tmp_path / "clone"):
        assert prompts_in(folder) == ["a", "b", "c"]
        assert prompts_in(folder, ["validation", "test"]) == ["d"]
    assert prompts_in(tmp_path / "saved/test") == ["d"]


def test_a_split_of_the_hub_is_fetched_once(tmp_path, monkeypatch):
    asked = []

    def load_dataset(name, subset, split):
        asked.append((name, subset, split))
        return data_set("a", "b")

    monkeypatch.setenv("UNIOPSD_CACHE", str(tmp_path))
    monkeypatch.setattr(datasets, "load_dataset", load_dataset)
    for source in ("some/sums:main:test", "some/sums:main:test", "some/sums:train"):
        assert prompts_in(source) == ["a", "b"]
    assert asked == [("some/sums", "main", "test"), ("some/sums", None, "train")]


def test_only_paths_that_exist_become_absolute(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.csv").touch()
    given = ["a.csv", "*.csv", "some/sums:train", ""]
    assert tables.absolute_paths(given) == [f"{tmp_path}/a.csv", f"{tmp_path}/*.csv", *given[2:]]


def calling(name, **arguments):
    call = {"type": "function", "function": {"name": name, "arguments": arguments}}
    return [
        {"role": "user", "content": 'It\'s "late",\nso go'},
        {"role": "assistant", "content": "", "tool_calls": [call]},
        {"role": "tool", "content": "[1] [2]"},
    ]


def test_conversations_come_back_from_every_format(tmp_path):
    chats = [calling("find", city="Oslo"), calling("add", first="1")]
    frame = pandas.DataFrame({"prompt": chats})
    frame.to_json(tmp_path / "lines", orient="records", lines=True)
    frame.to_csv(tmp_path / "python")
    frame.to_parquet(tmp_path / "parquet")
    pyarrow.feather.write_feather(frame, tmp_path / "feather")
    for path in tmp_path.iterdir():
        rows = tables.read_table(path, "prompt")
        assert [tables.read_messages(row, "prompt") for row in rows] == chats, path.name

    pandas.read_parquet(tmp_path / "parquet").to_csv(tmp_path / "numpy")
    row = next(tables.read_table(tmp_path / "numpy", "prompt"))
    assert tables.holds_messages(row.data["prompt"])
    with pytest.raises(UserError, match=r"line 2: field 'prompt' .* NumPy .* Parquet"):
        tables.read_messages(row, "prompt")


@given(st.lists(st.text("a'\"\\, ]\né", max_size=5), min_size=2, max_size=4))
def test_a_printed_list_comes_back_or_is_refused(texts):
    for printed in (json.dumps(texts), repr(texts)):
        assert files.structure_in(printed) == texts
    with pytest.raises(files.PrintedArray):
        files.structure_in(str(np.array(texts, object)))


@pytest.mark.parametrize("text", ["[citation needed]", "{x y}", "[it's 1 2]", "{1, 2}"])
def test_other_text_in_brackets_stays_text(text):
    assert files.structure_in(text) == text


@pytest.mark.parametrize(
    "saved",
    [
        [{"from": "human", "value": "How many?"}],
        [{"role": "user", "content": [{"type": "text", "text": "How "}, {"text": "many?"}]}],
        ['{"role": "user", "content": "How many?", "name": null}'],
    ],
)
def test_other_forms_of_a_message(saved):
    messages = tables.read_messages(files.Record({"chat": saved}, "here"), "chat")
    assert messages == [{"role": "user", "content": "How many?"}]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("Где ключ?", "cp1251"),
        ("Да", "koi8-r"),
        ("Πόσα μήλα", "cp1253"),
        ("有几个苹果", "gbk"),
        ("りんごはいくつ", "shift_jis"),
        ("사과는 몇 개", "euc-kr"),
        ("Ile jabłek", "cp1250"),
        ("Un café", "mac-roman"),
        ("Un café", "cp1252"),
    ],
)
def test_a_code_page_is_never_guessed(tmp_path, text, encoding):
    (tmp_path / "rows.csv").write_bytes(f"prompt\nplain\n{text}\n".encode(encoding))
    with pytest.raises(UserError, match="line 3: not UTF-8"):
        prompts_in(tmp_path / "rows.csv")


@pytest.mark.parametrize("above", ["// Exported today", "# One\n\n# Two", "/* One */"])
@pytest.mark.parametrize("rows", ['{"prompt": "a", "answer": "b"}', '[\n  {\n    "prompt": "a"}]'])
def test_json_below_a_comment_is_not_taken_for_csv(tmp_path, above, rows):
    (tmp_path / "rows.jsonl").write_text(f"{above}\n{rows}\n")
    with pytest.raises(UserError, match=r"line 1: not valid JSON.*remove the line"):
        prompts_in(tmp_path / "rows.jsonl")


@pytest.mark.parametrize("header", ["# A title\n[id],prompt", "#,prompt"])
def test_csv_may_start_as_a_comment_does(tmp_path, header):
    (tmp_path / "rows.csv").write_text(f"{header}\n[1],a\n")
    assert prompts_in(tmp_path / "rows.csv") == ["a"]


@pytest.mark.parametrize("rows", ['{"prompt": "a"}', 'prompt,answer\n"a, b",c'])
def test_a_code_fence_is_named(tmp_path, rows):
    (tmp_path / "rows").write_text(f"```\n{rows}\n```\n")
    with pytest.raises(UserError, match="code fence"):
        prompts_in(tmp_path / "rows")


def folder_of(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(json.dumps({"prompt": name}))
    return folder


@pytest.mark.parametrize(
    ("train", "test"),
    [
        ("training.jsonl", "evaluation.jsonl"),
        ("training/a.jsonl", "testing/a.jsonl"),
        ("sums_train.jsonl", "sums.test.json"),
    ],
)
def test_splits_are_those_that_datasets_finds(tmp_path, train, test):
    folder = folder_of(tmp_path / "my [data]", train, test)
    assert (prompts_in(folder), prompts_in(folder, ["test"])) == ([train], [test])


def test_a_readme_says_which_files_are_which_split(tmp_path):
    folder_of(tmp_path, "a.jsonl", "b.jsonl", "unlisted.jsonl")
    listed = [{"split": "train", "path": "b.jsonl"}, {"split": "test", "path": "a.jsonl"}]
    card = json.dumps({"configs": [{"config_name": "default", "data_files": listed}]})
    (tmp_path / "README.md").write_text(f"---\n{card}\n---\n")
    assert (prompts_in(tmp_path), prompts_in(tmp_path, ["test"])) == (["b.jsonl"], ["a.jsonl"])


@pytest.mark.parametrize(
    ("names", "split", "words"),
    [
        (["train.jsonl", "more.jsonl"], "train", "more.jsonl belongs to none"),
        (["train.jsonl", "train_test.jsonl"], "train", "belongs to train and test"),
        (["Train.jsonl", "Test.jsonl"], "train", "Test.jsonl seems held out"),
        (["trainset.jsonl", "devset.jsonl"], "train", "devset.jsonl seems held out"),
        (["test.jsonl"], "train", "none called train"),
        (["train.jsonl", "dev.jsonl"], "test", "none called test"),
    ],
)
def test_an_ambiguous_folder_is_refused(tmp_path, names, split, words):
    with pytest.raises(UserError, match=words):
        tables.data_files(folder_of(tmp_path, *names), [split])


@pytest.mark.parametrize("form", ["save_to_disk", "to_parquet"])
def test_json_columns_come_back_as_they_were_given(tmp_path, form):
    rows = [
        {"answer": "Rome", "steps": [{"value": {"unit": None}}]},
        {"answer": [7, "seven"], "steps": [{"value": 0.1}]},
    ]
    kinds = {"answer": datasets.Json(), "steps": datasets.List({"value": datasets.Json()})}
    getattr(datasets.Dataset.from_list(rows, datasets.Features(kinds)), form)(tmp_path / "saved")
    (path,) = tables.data_files(tmp_path / "saved")
    assert [row.data for row in tables.read_table(path)] == rows
