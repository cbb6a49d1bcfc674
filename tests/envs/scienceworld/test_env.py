"""The rules of an episode, on the real simulator."""

import json
import re

import gymnasium
import pytest

from tests.data import shared
from uniopsd.errors import UserError
from uniopsd.learn.skills import load_bank
from uniopsd.settings import load_config
from uniopsd_envs.scienceworld import tasks

BOIL = "sciworld_0"
FOIL = "sciworld_1441"
# Its task is to focus on something that is not alive, and to move it to the kitchen's red box.
FIND = "sciworld_3236"
TO_THE_KITCHEN = "open door to kitchen", "go to kitchen"


def play(env, *actions):
    return [env.step(f"<action>{action}</action>") for action in actions]


def test_the_first_prompt_is_the_studys(make_env):
    spec = shared("../spec/scienceworld.md").read_text()
    template = json.loads(re.search(r"```json\n(.*?)\n```", spec, re.S)[1])
    _, prompt, info = make_env(BOIL)
    task = re.search("Task: (.*)", prompt)[1]
    assert task.startswith("Your task is to boil water.")
    assert prompt == template.format(task=task, history="(none)", observation=info["anchor"])


@pytest.mark.parametrize("reward_mode", ["score", "success"])
def test_a_win_is_rewarded_at_its_end(make_env, reward_mode):
    env, _, first = make_env(FIND, reward_mode=reward_mode)
    assert first["anchor"].startswith("This room is called the hallway")
    *earlier, last = play(env, *TO_THE_KITCHEN, "focus on bowl", "move bowl to red box")
    assert [step[1:4] for step in earlier] == [(0, False, False)] * 3
    assert last[1:4] == (1, True, False)
    info = last[4]
    assert (info["won"], info["score"], info["category"]) == (True, 1, "find")
    assert info["action_schema"] == "move an object to a container"
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step("")


@pytest.mark.parametrize(("reward_mode", "reward"), [("score", -1), ("success", 0)])
def test_a_wrong_focus_ends_the_episode(make_env, reward_mode, reward):
    env, _, _ = make_env(BOIL, reward_mode=reward_mode)
    [(_, given, terminated, truncated, info)] = play(env, "focus on picture")
    assert (given, terminated, truncated) == (reward, True, False)
    assert (info["won"], info["score"], info["valid"]) == (False, -1, True)


def test_the_limit_counts_turns_and_pays_the_score_so_far(make_env):
    env, _, _ = make_env(FIND, max_turns=6)
    *earlier, last = play(env, "wait", "wait", "wait", *TO_THE_KITCHEN, "focus on bowl")
    assert [step[1:4] for step in earlier] == [(0, False, False)] * 5
    assert last[1:4] == (0.75, False, True)


def test_what_the_simulator_does_not_understand_is_invalid(make_env):
    env, _, _ = make_env(BOIL)
    actions = "dance", "look at door", "99", "look at door", "0", "go to kitchen", "\ud800", "help"
    valid = [step[4]["valid"] for step in play(env, *actions)]
    assert valid == [False, True, False, True, True, True, False, True]
    prompt, *_, info = env.step("I would <b>look around</b>")
    assert (info["valid"], info["action"]) == (False, "")
    assert info["anchor"] == "No known action matches that input."
    assert "I would" not in prompt


def test_history_quotes_actions_and_is_dropped_before_anything_else(make_env):
    env, _, _ = make_env(BOIL)
    play(env, *TO_THE_KITCHEN)
    prompt, *_, info = env.step("Let me see. <action>look around</action>")
    assert re.findall("^Action: (.*)", prompt, re.M) == ["go to kitchen", "look around"]
    shorter = list(env.shorter_prompts())
    assert [text.count("\nAction: ") for text in shorter[:3]] == [1, 0, 0]
    assert [info["anchor"] in text for text in shorter[:3]] == [True, True, False]
    head = prompt[: prompt.index("Recent interaction history")]
    assert all(text.startswith(head) and text.endswith("Your next action:") for text in shorter)


def test_the_expert_wins_on_its_path_and_refuses_off_it(make_env):
    env, _, _ = make_env(FOIL)
    terminated = False
    while not terminated:
        _, reward, terminated, _, info = env.step(env.expert_response())
        assert info["valid"]
    assert (reward, info["won"]) == (1, True)
    env.reset(options={"task": FIND})
    play(env, "wait")
    with pytest.raises(UserError, match="has left"):
        env.expert_response()


def test_each_category_has_a_skill_that_its_hint_and_its_prompt_find(make_env):
    bank = load_bank(load_config("scienceworld_3b").teacher)
    numbers = {task.name: number for number, task in enumerate(tasks.TASKS)}
    for number in numbers.values():
        _, prompt, info = make_env(f"sciworld_{number}")
        assert bank.select(prompt, info["skill_hint"]) == bank.select(prompt) == [info["category"]]
