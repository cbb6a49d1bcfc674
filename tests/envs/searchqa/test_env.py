import gzip
import shutil
import subprocess
import sys
import tarfile

import gymnasium
import pytest
from gymnasium.utils.env_checker import check_env

from uniopsd.errors import UserError
from uniopsd_envs.searchqa import retrieval
from uniopsd_envs.searchqa.corpus import BM25Retriever
from uniopsd_envs.searchqa.env import SearchQAEnv

SONG = r'<information>{"result": "Doc 1: \"Help!\"\nA song by the Beatles.\n"}</information>'


def started(data, task="nq/test_0", **settings):
    env = SearchQAEnv(str(data), **settings)
    env.reset(options={"task": task})
    return env


@pytest.fixture
def batches(monkeypatch):
    """The queries of each call that reaches the retriever."""
    calls, search = [], BM25Retriever.search
    monkeypatch.setattr(BM25Retriever, "search", lambda *x: calls.append(x[1]) or search(*x))
    return calls


def test_an_episode(data):
    env = gymnasium.make("SearchQA-v0", data_dir=str(data)).unwrapped
    check_env(env, skip_render_check=True)
    prompt, info = env.reset(options={"task": "nq/test_0"})
    common = {"category": "nq", "skill_hint": "direct_retrieval"}
    assert "Your question: who sang {help}?\n" in prompt
    assert info == {"anchor": "who sang {help}?", "won": False, **common}

    prompt, *outcome, info = env.step("<search> songs </search> and so on")
    assert f"History:\nStep 1:<search>songs</search> {SONG}\n\n\nNow" in prompt
    assert outcome == [0, False, False]
    assert (info["anchor"], info["action"], info["valid"]) == (SONG, "<search>songs</search>", True)

    *_, info = env.step("no tags")
    assert "exactly one <search> or <answer>" in info.pop("why_invalid")
    assert info == {"anchor": "", "action": "", "valid": False, "won": False, **common}

    _, *outcome, info = env.step(env.response_for("<answer>fab four.</answer>"))
    assert (*outcome, info["won"], info["valid"]) == (1, True, False, True, True)
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step("<answer>again</answer>")


@pytest.mark.parametrize(
    ("last", "outcome"),
    [
        ("<search>paris</search>", (0, False, True)),
        ("<answer>Wings</answer>", (0, True, False)),
        ("<answer>Beatles</answer><answer>Wings</answer>", (1, True, False)),
        ("<search><answer>Beatles</answer></search>", (1, True, False)),
    ],
)
def test_the_last_turn_runs_no_search(data, batches, last, outcome):
    env = started(data)
    for query in ("song", "", "song"):
        env.step(f"<search>{query}</search>")
    SearchQAEnv.prefetch([(env, last)])
    assert env.step(last)[1:4] == outcome
    assert batches == [["song"], [""]]


def test_an_answer_span_in_a_passage_is_scored_as_in_the_backbone(data):
    env = started(data, "popqa/test_0", max_turns=2)
    assert env.step("<search>quiz</search>")[1] == 0
    assert env.step("")[1:4] == (1, False, True)


def test_skill_hints(data):
    env = SearchQAEnv(str(data))
    hints = [env.reset(options={"task": x})[1]["skill_hint"] for x in env.tasks("test")[1:]]
    assert hints == ["multi_hop_reasoning", "direct_retrieval", "entity_attribute_lookup"]


def test_searches_are_batched_and_the_cache_is_bounded(data, batches, monkeypatch):
    monkeypatch.setattr(retrieval, "CACHED_QUERIES", 2)
    responses = [f"<search>{x}</search>" for x in ("song", "paris", "song", "born")] + ["none"]
    steps = [(started(data), response) for response in responses]
    SearchQAEnv.prefetch(steps)
    anchors = [env.step(response)[4]["anchor"] for env, response in steps]
    assert anchors[0] == anchors[2] == SONG != anchors[1]
    for query in ("new", "born", "paris"):
        started(data).step(f"<search>{query}</search>")
    assert batches == [["song", "paris", "born"], ["new"], ["paris"]]


def test_shorter_prompts_drop_old_turns_and_then_the_middle_of_the_results(data):
    env = started(data)
    assert list(env.shorter_prompts()) == []
    env.step("<search>paris</search>")
    prompts = [env.step("<search>song</search>")[0], *env.shorter_prompts()]
    lengths = list(map(len, prompts))
    assert lengths == sorted(set(lengths), reverse=True)
    assert f"History:\nStep 2:<search>song</search> {SONG}" in prompts[1]
    assert "Step 2:<search>song</search> <information>" in prompts[2]
    assert " ... " in prompts[2]
    assert all("who sang {help}?" in x and x.endswith("Beijing</answer>.\n") for x in prompts)


@pytest.mark.parametrize("name", ["wiki-18.jsonl", "wiki-18.jsonl.gz"])
@pytest.mark.parametrize("form", ["gzip", "w", "w:gz"])
def test_the_corpus_may_be_packed_under_either_name(data, name, form):
    plain = data / "corpus.jsonl"
    if form == "gzip":
        (data / name).write_bytes(gzip.compress(plain.read_bytes()))
    else:
        with tarfile.open(data / name, form) as archive:
            archive.add(plain, "data00/wiki_dump.jsonl")
    plain.unlink()
    if form != "gzip":
        with pytest.raises(UserError, match="unpack"):
            SearchQAEnv(str(data)).describe()
        SearchQAEnv(str(data)).prepare()
        name = "wiki-18-passages.jsonl"
    env = started(data)
    assert env.describe() == {"retriever": "bm25", "corpus": name, "passages": 4, "top_k": 3}
    assert env.step("<search>song \ud800</search>")[4]["anchor"] == SONG


@pytest.mark.parametrize(
    ("line", "message"), [('{"contents": "cut', "not valid JSON"), ("{}", "field 'contents'")]
)
def test_a_damaged_corpus_line_is_named(data, line, message):
    with (data / "corpus.jsonl").open("a") as stream:
        stream.write(line)
    with pytest.raises(UserError, match=rf"corpus\.jsonl, line 5: {message}"):
        SearchQAEnv(str(data)).describe()


def test_missing_data_says_how_to_get_it(data):
    (data / "corpus.jsonl").unlink()
    with pytest.raises(UserError, match=r"corpus.*uniopsd prepare"):
        SearchQAEnv(str(data)).describe()
    shutil.rmtree(data)
    with pytest.raises(UserError, match=r"train split.*uniopsd prepare"):
        SearchQAEnv(str(data)).tasks("train")


@pytest.mark.parametrize(
    "setting",
    [{"retriever": "google"}, {"retriever_protocol": "x"}, {"top_k": 0}, {"history_length": -1}],
)
def test_a_bad_setting_is_named(setting):
    with pytest.raises(UserError, match=f"env.{next(iter(setting))}"):
        SearchQAEnv(**setting)


def test_a_worker_loads_no_heavy_library(data):
    script = (
        "import sys; from uniopsd_envs.searchqa.env import SearchQAEnv;"
        "env = SearchQAEnv(sys.argv[1]); env.reset(); env.step('<search>song</search>');"
        "print(sorted({'jax', 'torch', 'transformers', 'pyarrow'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", script, data], text=True) == "[]\n"
