"""An environment may behave as Gymnasium allows."""

import json
import os
import random

import numpy as np
import pytest

from tests.faults import untimed_metrics
from tests.runs import printed, read_lines, small_config, small_flags
from uniopsd import train
from uniopsd.config import EnvConfig
from uniopsd.env.environment import Environment
from uniopsd.errors import UserError
from uniopsd.methods.table import find_method
from uniopsd.model.packing import pack_rows
from uniopsd.rollout.tasks import evaluation_episodes, training_episodes
from uniopsd.sampling import runner
from uniopsd.settings import freeze
from uniopsd.training.advice import point_out_futile


def plain(name="Guess", **options):
    return {"env__id": f"tests.plain:{name}-v0", "env__options": json.dumps(options)}


def world(seed, turns):
    python, numpy = random.Random(seed), np.random.RandomState(seed)
    return [f"see {python.randrange(10**6)} {numpy.randint(10**6)} \ud800" for _ in range(turns)]


def test_seeds_follow_from_the_run_the_update_and_the_group():
    config, tasks = freeze({}, {"rollout.tasks": 3, "rollout.group_size": 2}), ["a", "b"]

    def seeds(update, seed):
        return [
            x.reset_seed for x in training_episodes(tasks, freeze(config, {"seed": seed}), update)
        ]

    assert seeds(1, 0)[::2] == seeds(1, 0)[1::2]
    assert len({*seeds(1, 0), *seeds(2, 0), *seeds(1, 1)}) == 9
    first, _, again = (evaluation_episodes(x, config.eval, 2) for x in (tasks, [], tasks[::-1]))
    assert {(x.task, x.reset_seed) for x in first} == {(x.task, x.reset_seed) for x in again}
    assert len({x.reset_seed for x in first}) == 2


def test_an_unruly_environment_trains_alike_with_and_without_workers(tmp_path, monkeypatch, capfd):
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path)
    settings, state = plain("Listed", unruly=str(tmp_path / "elsewhere")), random.getstate()
    for workers in (0, 2):
        flags = small_flags(
            **settings, rollout__workers=workers, eval__every=2, env__win_threshold=0
        )
        assert len(printed(capfd, "train", *flags, f"--workdir=run{workers}")) == 1
    assert (
        os.getcwd() == str(tmp_path) and not os.listdir("elsewhere") and random.getstate() == state
    )
    rows = read_lines("run0/rows/000002.jsonl")
    assert rows == read_lines("run2/rows/000002.jsonl") and len({x["seed"] for x in rows}) == 4
    assert all(x["anchor"] == world(x["seed"], 3)[x["turn"]] for x in rows)
    assert {x["reward"] for x in rows} == {0, 1}

    episode = {"task": "only", "seed": rows[0]["seed"], "responses": ["a", "b"]}
    (tmp_path / "episode.jsonl").write_text(json.dumps(episode))
    (played,) = printed(capfd, "play", *flags, "episode.jsonl")
    assert [x["prompt"] for x in played["steps"]] == world(episode["seed"], 3)


def test_a_plain_environment_takes_the_defaults_and_the_run_says_so_once(tmp_path, caplog):
    caplog.set_level("INFO", "uniopsd")
    train(small_config(**plain(), env__win_threshold=0.5, eval__every=2), tmp_path)
    (said,) = [x for x in caplog.messages if "takes these defaults" in x]
    assert all(x in said for x in ("seeds", "anchor", "action", "valid", "win_threshold=0.5"))
    rows = read_lines(tmp_path / "rows/000001.jsonl")
    for row in rows:
        assert row["seed"] == int(row["task"]) >= 1000 and row["valid"]
        assert (row["action"], row["won"]) == (row["response"], row["episode_return"] > 0.5)
    assert {x["won"] for x in rows} == {True, False}
    assert max(map(int, read_lines(tmp_path / "outcomes/000002-test.json")[0]["won"])) < 1000


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        ("'', 0, True, False, {'score': np.float32('inf')}", "finite number as its score"),
        ("'', 0, True, False, {'score': 'high'}", "finite number as its score"),
        ("'', np.ones(2), True, False, {}", "finite number as its reward"),
        ("'', None, True, False, {}", "finite number as its reward"),
        ("'', 0, True, False, {'won': 'no'}", "True or False as won"),
        ("np.ones(2), 0, False, False, {}", "or a list of messages"),
        ("[{'role': 'me', 'content': ''}], 0, False, False, {}", "or a list of messages"),
        ("'', 0, False, False, None", "a dict as the info"),
    ],
)
def test_what_cannot_be_used_is_refused_by_name(answer, words):
    environment = Environment(
        EnvConfig("tests.plain:Scripted-v0", options=json.dumps({"answer": answer}))
    )
    environment.reset("0")
    with pytest.raises(UserError, match=words):
        environment.step("")


def test_a_whole_conversation_is_not_added_to_its_own_history():
    answer = "self.__dict__.setdefault('said', [{'role': 'user', 'content': self.first}])"
    answer = f"{answer}.append(dict(role='assistant', content=action)) or self.said, 0, 0, 0, {{}}"
    options = json.dumps({"answer": answer})
    environment = Environment(
        EnvConfig("tests.plain:Scripted-v0", options=options, keep_history=True)
    )
    environment.env.unwrapped.first = first = environment.reset("0").prompt[0]["content"]
    environment.step("a")
    assert [message["content"] for message in environment.step("b").prompt] == [first, "a", "b"]


def test_numpy_values_and_surrogates_reach_the_metrics(tmp_path):
    info = "{'score': np.array(0.5), 'won': np.True_, 'category': '\\udc00',"
    info += "'admissible': np.array(['a'])}"
    train(small_config(**plain("Scripted", answer=f"None, np.int8(2), 1, 0, {info}")), tmp_path)
    last = untimed_metrics(tmp_path)[-1]
    assert [last[f"rollout/{x}"] for x in ("score", "return", "success/\\udc00")] == [0.5, 2, 1]


@pytest.mark.parametrize(
    ("settings", "key"),
    [
        ({"rollout.group_size": 1}, "rollout.group_size"),
        ({"optim.learning_rate": 0}, "optim.learning_rate"),
        ({"rollout.temperature": 1e-4}, "rollout.temperature"),
        ({"method": "opsd", "rollout.group_size": 1}, None),
    ],
)
def test_a_futile_setting_is_pointed_out(caplog, settings, key):
    point_out_futile(config := freeze({}, settings), find_method(config.method))
    assert [key in x for x in caplog.messages] == [True] * bool(key)


def test_a_method_without_its_only_loss_is_refused():
    config = freeze({}, {"method": "opsd", "loss.gated": 0})
    with pytest.raises(UserError, match=r"loss\.gated=0"):
        point_out_futile(config, find_method(config.method))


def test_a_conversations_cost_grows_linearly_with_its_turns(tmp_path, monkeypatch):
    computed, prefill = [], runner.prefill

    def counting(spec, snapshot, packed, pack, fresh, *rest):
        computed.append(int((np.asarray(fresh) < pack.tokens.size).sum()))
        return prefill(spec, snapshot, packed, pack, fresh, *rest)

    def counting_packs(*arguments, **options):
        for batch in pack_rows(*arguments, **options):
            trained.append(len({(x.lane, index) for x in batch.places for index in x.path}))
            yield batch

    monkeypatch.setattr(runner, "prefill", counting)
    monkeypatch.setattr("uniopsd.learn.optimiser.pack_rows", counting_packs)
    for turns in (4, 16):
        settings = {
            "env__keep_history": True,
            "env__max_turns": 16,
            "rollout__max_prompt_tokens": 508,
        }
        settings |= {"rollout__tasks": 1, "rollout__group_size": 2, "batch__lane_tokens": 1024}
        computed, trained = [], []
        train(
            small_config("grpo", **plain(turns=turns), **settings, num_updates=1),
            tmp_path / str(turns),
        )
        rows = read_lines(tmp_path / str(turns) / "rows/000001.jsonl")
        whole = sum(
            len(x["prompt_ids"] + x["response_ids"]) for x in rows if x["turn"] == turns - 1
        )
        assert whole / 2 < sum(computed) <= whole and sum(trained) <= whole
    assert sum(len(x["prompt_ids"]) for x in rows) > 7 * whole
