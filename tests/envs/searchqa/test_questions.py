import collections
import json

import numpy as np
import pyarrow
import pyarrow.parquet
import pytest

from tests.data import shared
from uniopsd.errors import UserError
from uniopsd_envs.searchqa.env import SearchQAEnv

TEST = ["hotpotqa/dev_0", "hotpotqa/dev_1", "nq/test_0", "popqa/test_0"]


def write_parquet(path, rows):
    pyarrow.parquet.write_table(pyarrow.Table.from_pylist(rows), path)


def line(name, question):
    return json.dumps({"id": name, "question": question, "golden_answers": "x"}) + "\n"


def question_of(env, task):
    return env.reset(options={"task": task})[1]["anchor"]


def test_splits_and_test_sets(data, monkeypatch):
    monkeypatch.setenv("HOME", str(data.parent))
    (data / "popqa/train.jsonl").write_text(line("unused", "Not in the benchmark"))
    (data / "nq/dev.jsonl").write_text(line("unused", "Test wins over dev"))
    for folder in (data, data.parent, data / "nq", "~/my data"):
        assert SearchQAEnv(str(folder)).tasks("test") == TEST
    env = SearchQAEnv(str(data), test_sets="popqa, hotpotqa")
    assert env.tasks("test") == ["hotpotqa/dev_0", "hotpotqa/dev_1", "popqa/test_0"]
    assert env.tasks("train") == ["nq/train_0", "nq/train_1"]
    drawn = {env.reset(seed=seed)[1]["anchor"] for seed in range(20)}
    assert drawn == {"capital of france?", "who sang Help?"}


def test_the_subset_draws_500_places_of_each_large_set(data):
    (data / "nq/test.jsonl").write_text("".join(line(f"test_{n}", "Q") for n in range(600)))
    drawn = np.random.RandomState(0).permutation(np.arange(600))[:500]
    whole = ["hotpotqa/dev_0", "hotpotqa/dev_1", "popqa/test_0"]
    subset = SearchQAEnv(str(data)).tasks("test_subset")
    assert subset == sorted([*whole, *(f"nq/test_{n}" for n in drawn)])
    assert SearchQAEnv(str(data), test_sets="popqa").tasks("test_subset") == ["popqa/test_0"]


def test_unknown_names_are_refused(data):
    env = SearchQAEnv(str(data), test_sets="nq,hotpot")
    with pytest.raises(UserError, match=r"names hotpot, .* hotpotqa, nq, popqa"):
        env.tasks("test")
    with pytest.raises(UserError, match="no split 'valid'"):
        env.tasks("valid")
    for task in ("nq/test_1", "zzz", 7):
        with pytest.raises(UserError, match=f"no task '{task}'"):
            question_of(env, task)


def test_repeated_ids_stay_apart_within_and_between_splits(data):
    env = SearchQAEnv(str(data))
    assert env.tasks("test") == TEST
    (data / "nq/test.jsonl").write_text(line(7, "A") + line("7", "B"))
    (data / "nq/train.jsonl").write_text(line(7.0, "C") + line(8, "D"))
    assert env.tasks("train") == ["nq/7#3", "nq/8"]
    assert [question_of(env, x) for x in ("nq/7", "nq/7#2", "nq/7#3")] == ["A?", "B?", "C?"]


@pytest.mark.parametrize("form", ["search-r1", "sdar"])
def test_both_parquet_forms_give_flashrags_ids(tmp_path, form):
    rows = []
    for task in TEST:
        (source, name), truth = task.split("/"), {"ground_truth": {"target": ["no", task]}}
        fields = {"question": f"Is it {task}?", "data_source": source}
        sdar = {"env_kwargs": fields | truth, "data_source": source, "prompt": "ignored"}
        rows.append(sdar if form == "sdar" else {"id": name, "reward_model": truth, **fields})
    write_parquet(tmp_path / "test.parquet", rows)
    env = SearchQAEnv(str(tmp_path / "test.parquet"))
    assert env.tasks("test") == TEST
    for task in TEST:
        assert question_of(env, task) == f"Is it {task}?"
        assert env.step(f"<answer>{task}</answer>")[1] == 1


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"id": 1, "question": "Q"}', "line 1: field 'golden_answers' is missing"),
        ('{"question": "Q", "golden_answers": []}', "line 1: field 'id' is missing"),
        (line(1, "Q") + line(2, " "), "line 2: field 'question' is empty"),
        (line(1, "\ud800"), "line 1: field 'question' holds half"),
        ("\n", "holds no questions"),
    ],
)
def test_a_bad_question_is_named(data, content, message):
    (data / "nq/test.jsonl").write_text(content)
    with pytest.raises(UserError, match=rf"nq/test\.jsonl,? {message}"):
        SearchQAEnv(str(data)).tasks("test")


def test_a_bad_parquet_file_is_named(tmp_path):
    path, row = tmp_path / "test.parquet", {"question": "Q", "data_source": "nq"}
    write_parquet(
        path, [row | {"reward_model": {"ground_truth": {"target": x}}} for x in (["a"], None)]
    )
    with pytest.raises(UserError, match=r"test\.parquet, row 2.*field 'target'"):
        SearchQAEnv(str(tmp_path)).tasks("test")
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(UserError, match="not a whole parquet file"):
        SearchQAEnv(str(tmp_path)).tasks("test")


def test_the_real_files_agree_with_each_other():
    lines, table = (SearchQAEnv(str(shared(name))) for name in ("searchqa", "searchqa_parquet"))
    counts = collections.Counter(task.split("/")[0] for task in lines.tasks("test"))
    assert sorted(counts.values()) == [125] + [500] * 6
    assert (len(lines.tasks("train")), len(table.tasks("test"))) == (3991, 3610)
    for task in (task for task in lines.tasks("test") if task.startswith("nq/")):
        assert lines.reset(options={"task": task}) == table.reset(options={"task": task})
