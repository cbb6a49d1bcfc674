import json
import re
import sys
import types

import gymnasium
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from benchmarks.webshop.sample import play_buyer
from tests.data import shared
from uniopsd import files, load_config
from uniopsd.errors import UserError
from uniopsd_envs.webshop import nouns
from uniopsd_envs.webshop.env import WebShopEnv

OPEN_SHIRT = ["search[shirt]", "click[shirt]"]


def play(env, *actions):
    return [env.step(env.response_for(action)) for action in actions][-1]


def right_choices(env):
    prompt, _ = env.reset(options={"task": "0"})
    return [f"click[{x}]" for x in re.search(r"color: (.+), and size: (.+)\.", prompt).groups()]


def logged():
    records = files.read_records(shared("real_responses.jsonl"))
    return [record.data for record in records if record.text("env") == "webshop"]


@pytest.mark.parametrize(
    ("detour", "score"),
    [
        ([], 1.0),
        (["click[features]", "click[< prev]"], 1.0),
        (["click[< prev]", "click[shirt]"], 0.5),
        (OPEN_SHIRT, 0.5),
    ],
)
def test_choices_last_until_the_item_is_left(env, detour, score):
    actions = [*OPEN_SHIRT, *right_choices(env), *detour, "click[Buy Now]"]
    _, reward, terminated, truncated, info = play(env, *actions)
    assert (info["score"], info["won"], reward) == (score, score == 1, 10 * (score == 1))
    assert (terminated, truncated) == (True, False)
    assert json.loads(json.dumps(info)) == info
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step("")


def test_invalid_turns_run_and_count(env):
    *_, info = env.step("<action>Search[Mug]</action>")
    assert (info["valid"], info["action"]) == (False, "search[mug]")
    assert info["action_schema"] == "search[a query]"
    assert "MUG00" in info["anchor"]
    steps = [env.step("x" * 30) for _ in range(14)]
    assert [step[1:4] for step in steps] == [(0, False, False)] * 13 + [(0, False, True)]
    assert (steps[-1][-1]["action"], steps[-1][-1]["score"]) == ("x" * 20, 0)


def test_history_shows_two_turns_unless_the_prompt_is_over_13000_characters(env):
    prompt, *_ = play(env, "a", "b", "c")
    assert (
        "taken 3 step(s). Below are the most recent 2 observations and the corresponding actions "
        "you took: [Observation 2: ''Search'', Action 2: 'b']\n"
        "[Observation 3: ''Search'', Action 3: 'c']\nYou are now at step 4 and"
    ) in prompt
    for extra in (0, 1):
        first, _ = env.reset(options={"task": "0"})
        long, *_ = play(env, "a", "b", "c" * (13_001 - len(prompt) + extra))
        assert (long == first) if extra else (len(long) == 13_000)


def test_shorter_prompts_keep_the_task_and_the_instructions(env):
    prompt, *_ = play(env, *OPEN_SHIRT)
    shorter = list(env.shorter_prompts())
    assert [text.count("[Observation") for text in (prompt, *shorter[:2])] == [2, 1, 0]
    assert len(shorter[-1]) < len(shorter[2]) < len(shorter[1])
    assert all("Find me shirts" in text and text.endswith(prompt[-500:]) for text in shorter)


def test_logged_prompts_are_reproduced_byte_for_byte(real_env):
    compared = 0
    for prompt in filter(None, (line["prompt"] for line in logged())):
        prompt = prompt.removeprefix("<|im_start|>user\n").partition("<|im_end|>")[0]
        turns = re.findall(r"Action (\d+): '(.*?)'\]\n", prompt, re.DOTALL)
        if turns and turns[0][0] != "1":  # The earlier turns were not logged.
            continue
        ours, _ = real_env.reset(options={"task": "0"})
        for _, action in turns:
            ours, *_ = real_env.step(real_env.response_for(action) if "[" in action else action)
        task = re.compile("Your task is to: .*")
        assert task.sub("", ours) == task.sub("", prompt)
        compared += 1
    assert compared == 6


def test_logged_responses_parse(real_env):
    lines = logged()
    for response in (line["response"] for line in lines):
        span = re.search("<action>(.*?)</action>", response.lower(), re.DOTALL)
        thinks = "<think>" in response and "</think>" in response
        valid = bool(span) and thinks and not any(0x4E00 <= ord(x) <= 0x9FFF for x in response)
        real_env.reset(options={"task": "0"})
        *_, info = real_env.step(response)
        assert info["action"] == (span[1].strip() if span else response.lower()[-20:])
        assert info["valid"] is valid
    assert len(lines) == 151


ACTIONS = st.text(max_size=20).map("search[{}]".format) | st.sampled_from(
    [*OPEN_SHIRT, "search[<r>]", "search[mug]", "}{"]
    + [f"click[{x}]" for x in ("next >", "< prev", "mug00", "features", "red", "s | m")]
)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(ACTIONS, max_size=8))
def test_buyer_wins_from_wherever_it_is_left(env, actions):
    env.reset(options={"task": "1"})
    for action in actions:
        env.step(env.response_for(action))
    while not any((step := env.step(env.expert_response()))[2:4]):
        assert step[-1]["valid"]
    assert step[-1]["won"]


def test_buyer_wins_real_goals(real_env):
    scores, _, _ = play_buyer(real_env, real_env.tasks("train")[:200])
    # 458 of the 6,910 goals cannot be won. The margin is three standard errors.
    assert (scores == 1).mean() == pytest.approx(1 - 458 / 6910, abs=0.053)


def test_reset_without_a_task_draws_a_training_goal():
    env = gymnasium.make("uniopsd_envs:WebShop-v0", data_dir=str(shared("webshop")))
    test_prompts = {env.reset(options={"task": n})[0] for n in range(500)}
    drawn = [env.reset(seed=seed)[0] for seed in range(50)]
    assert drawn == [env.reset(seed=seed)[0] for seed in range(50)]
    assert len(set(drawn) - test_prompts) > 45


@pytest.mark.parametrize("task", ["4", "-1", "one", "", "9" * 5000], ids=range(5))
def test_unknown_task(env, task):
    with pytest.raises(UserError, match="0 to 3"):
        env.reset(options={"task": task})


def test_unknown_split_or_setting(env):
    with pytest.raises(UserError, match="train, test"):
        env.tasks("valid")
    for key in ("goals", "catalogue", "title_nouns"):
        with pytest.raises(UserError, match=f"env.{key} must be one of .*, not 'x'"):
            WebShopEnv(**{key: "x"})


def test_only_a_user_or_the_tiny_config_chooses_the_stand_in():
    names = "webshop_3b", "webshop_7b", "webshop_qwen35", "webshop_tiny"
    assert [load_config(name).env.title_nouns for name in names] == [*["spacy"] * 3, "words"]


def test_prepare_fetches_spacys_model_and_nothing_runs_without_it(
    shop_folder, monkeypatch, request
):
    def tagger(title):  # Gives every title one noun, where the stand-in finds none in common.
        return [types.SimpleNamespace(text="Thing", pos_="PROPN")]

    nouns.load_tagger.cache_clear()
    request.addfinalizer(nouns.load_tagger.cache_clear)
    for name in ("spacy", "spacy.cli", "en_core_web_sm"):
        monkeypatch.setitem(sys.modules, name, None)
    for needs_it in (WebShopEnv.describe, WebShopEnv.prepare):
        with pytest.raises(UserError, match=r"uniopsd\[spacy\].*env\.title_nouns=words"):
            needs_it(WebShopEnv(str(shop_folder)))

    tagger.meta = {"version": "3.8.0"}
    fetched = []
    installed = types.SimpleNamespace(load=lambda name, exclude: tagger, download=fetched.append)
    for name in ("spacy", "spacy.cli"):
        monkeypatch.setitem(sys.modules, name, installed)
    assert WebShopEnv(str(shop_folder)).prepare()["downloaded"] == fetched == ["en_core_web_sm"]
    for rule, score in {"words": 0, "spacy": 1 / 4}.items():
        env = WebShopEnv(str(shop_folder), title_nouns=rule)
        env.reset(options={"task": "0"})
        assert play(env, "search[mug]", "click[mug00]", "click[buy now]")[-1]["score"] == score
    assert env.describe()["spacy_model"] == "en_core_web_sm 3.8.0"
