import json
import subprocess
import sys

import gymnasium
import pytest

from tests.data import shared
from uniopsd.errors import UserError
from uniopsd.files import read_records
from uniopsd_envs.alfworld.env import ALFWorldEnv

SOLUTION = [
    "go to stoveburner 2",
    "take kettle 1 from stoveburner 2",
    "go to sinkbasin 1",
    "clean kettle 1 with sinkbasin 1",
    "go to countertop 1",
    "move kettle 1 to countertop 1",
]
TASK = "clean some kettle and put it in countertop."


@pytest.fixture(scope="module")
def templates():
    text = shared("../spec/environments.md").read_text()
    return json.loads(text.split("```json")[1].split("```")[0])["alfworld"]


def filled(templates, name, info, **fields):
    commands = "\n ".join(f"'{command}'" for command in info["admissible"] if command != "help")
    return (templates[name] + templates["tail"]).format(
        current_observation=info["anchor"], admissible_actions=commands, **fields
    )


def act(env, *commands):
    return [env.step(env.response_for(command)) for command in commands][-1]


def test_prompts_fill_the_backbones_templates(start, templates):
    env, prompt, first = start()
    assert "help" in first["admissible"]
    assert prompt == filled(templates, "first", first)
    entries = [
        f"[Observation 1: '{first['anchor']}', Action 1: 'go to fridge 1']",
        "[Observation 2: 'You arrive at fridge 1. The fridge 1 is closed.', Action 2: '{it's}']",
        "[Observation 3: 'Nothing happens.', Action 3: 'look']",
    ]
    for taken, command in enumerate(["Go to fridge 1", "{it's}", "look"], 1):
        prompt, *_, info = act(env, command)
        assert prompt == filled(
            templates,
            "history",
            info,
            task_description=TASK,
            step_count=taken,
            history_length=min(taken, 2),
            action_history="\n".join(entries[:taken][-2:]),
            current_step=taken + 1,
        )


def test_recorded_episodes_of_the_stock_engine_replay(official):
    env = gymnasium.make("ALFWorld-v0", data_dir=str(official))
    for record in read_records(shared("alfworld_episodes.jsonl")):
        infos = [env.reset(options={"task": record.text("task")})[1]]
        infos += [env.step(env.unwrapped.response_for(a))[4] for a in record.texts("actions")]
        assert [info["anchor"] for info in infos] == record.texts("observations")
        assert infos[-1]["won"] == record.data["won"]


def test_only_the_win_is_rewarded_and_it_is_no_truncation(start, kettle_task):
    env, _, info = start(max_turns=6)
    outcomes = [act(env, command)[1:4] for command in SOLUTION]
    assert outcomes == [(0, False, False)] * 5 + [(10, True, False)]
    assert json.loads(json.dumps(info)) == info
    assert (info["category"], info["skill_hint"]) == ("pick_clean_then_place_in_recep", kettle_task)


def test_validity_is_about_form_and_every_turn_counts(start):
    env, _, _ = start(max_turns=3)
    info = env.step("<action>go to fridge 1</action>")[4]
    assert (info["valid"], info["anchor"][:22]) == (False, "You arrive at fridge 1")
    _, _, _, truncated, info = act(env, "fly")
    assert (info["valid"], info["anchor"], truncated) == (True, "Nothing happens.", False)
    _, reward, terminated, truncated, info = env.step("Open fridge 1")
    assert (info["action"], info["valid"]) == ("open fridge 1", False)
    assert info["anchor"].startswith("You open the fridge 1.")
    assert (reward, terminated, truncated) == (0, False, True)


@pytest.mark.parametrize("commands", [[], SOLUTION[:1], SOLUTION[:3]])
def test_shorter_prompts_keep_the_task_and_the_instructions(start, commands):
    env, prompt, _ = start()
    if commands:
        prompt = act(env, *commands)[0]
    shorter = list(env.shorter_prompts())
    assert len(shorter[-1]) < len(shorter[0]) < len(prompt)
    for text in shorter:
        assert TASK in text
        assert text.endswith(prompt[prompt.index("\nYour admissible") :])
    if len(commands) == 3:
        assert "Observation 2" not in shorter[0] and "Observation 3" in shorter[0]


def test_compact_prompts_by_hand(start):
    env, prompt, _ = start(prompt_style="compact")
    task = "task clean kettle in countertop\n"
    assert prompt == task + (
        "search countertop 2 diningtable 1 sinkbasin 1 fridge 1 garbagecan 1 microwave 1 "
        "stoveburner 4 coffeemachine 1 cabinet 11 drawer 3 toaster 1"
    )
    assert list(env.shorter_prompts())[-2:] == [task + "search countertop 2", task.strip()]
    assert act(env, "go to fridge 1")[0].endswith("\nat fridge 1 closed")
    prompt = act(env, SOLUTION[0])[0]
    assert prompt.endswith("\nseen kettle 1 in stoveburner 2\nat stoveburner 2")
    assert "fridge 1" in prompt  # It was never opened.
    assert act(env, *SOLUTION[1:3])[0].endswith("\nat sinkbasin 1\nhold kettle 1")
    assert act(env, SOLUTION[3])[0].endswith("\nhold kettle 1 ready")


def test_compact_responses_are_bare_and_valid_if_admissible(start):
    env, _, _ = start(prompt_style="compact")
    assert env.expert_response() == env.response_for("go to countertop 2") == "go to countertop 2"
    assert not env.step("open fridge 1")[4]["valid"]
    info = env.step(" go to  fridge 1\n")[4]
    assert (info["action"], info["valid"]) == ("go to fridge 1", True)
    assert info["anchor"] == "You arrive at fridge 1. The fridge 1 is closed."


def test_a_seed_fixes_the_drawn_task(tmp_path, save_trial, kettle):
    for number in range(5):
        save_trial(f"train/a/{number}", kettle)
    env = ALFWorldEnv(str(tmp_path))
    draws = [[env.reset(seed=seed)[1]["skill_hint"] for seed in range(9)] for _ in range(2)]
    assert draws[0] == draws[1] and len(set(draws[0])) > 1
    assert env.reset()[1]["category"] == "pick_and_place"


@pytest.mark.parametrize(
    "options",
    [
        {"engine": "fast"},
        {"prompt_style": "short"},
        {"max_turns": 0},
        {"history_length": -1},
        {"engine": "textworld", "prompt_style": "compact"},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(UserError, match=f"env.{next(iter(options))}"):
        ALFWorldEnv(**options)


def test_a_missing_stock_engine_is_reported_before_a_run(official, monkeypatch):
    monkeypatch.setitem(sys.modules, "fast_downward", None)
    assert ALFWorldEnv(str(official)).describe()["engine"] == "native"
    with pytest.raises(UserError, match="pip install"):
        ALFWorldEnv(str(official), engine="textworld").describe()


def test_the_environment_imports_neither_jax_nor_textworld():
    code = "import sys, uniopsd_envs.alfworld.env; print({'jax', 'textworld'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_brief_prompts_follow_the_subgoals(start):
    env, prompt, _ = start(prompt_style="brief")
    prompts = [prompt] + [act(env, command)[0] for command in SOLUTION[:5]]
    assert {x.partition("\n")[0] for x in prompts} == {"Task: put a clean kettle in a countertop."}
    assert [x.partition("\n")[2] for x in prompts] == [
        "You have found no kettle yet.",
        "You see kettle 1 in stoveburner 2.",
        "You hold kettle 1, and are not yet at a sinkbasin.",
        "You hold kettle 1, and are at sinkbasin 1.",
        "You hold the ready kettle 1, and are not yet at a countertop.",
        "You hold the ready kettle 1, and are at countertop 1.",
    ]


def test_task_types_keep_the_games_of_those_folders(official):
    every = ALFWorldEnv(str(official)).tasks("valid_seen")
    env = ALFWorldEnv(str(official), task_types="pick_and_place, look_at_obj_in_light")
    folders = "valid_seen/pick_and_place_simple-", "valid_seen/look_at_obj_in_light-"
    assert env.tasks("valid_seen") == [task for task in every if task.startswith(folders)] != []
    with pytest.raises(UserError, match=r"cannot hold 'pick'. Choose among pick_and_place,"):
        ALFWorldEnv(str(official), task_types="pick")


def test_a_blind_expert_searches_at_random_unless_it_has_read_hindsight(start, kettle_task):
    env, _, info = start(prompt_style="brief", search="blind")
    first = set()
    for seed in range(20):
        env.reset(seed=seed, options={"task": kettle_task})
        first.add(env.expert_response())
        assert env.informed_response(SOLUTION) == SOLUTION[0]
    assert len(first) > 3 and first <= set(info["admissible"])


def test_state_keys_follow_the_engine_and_not_the_observation(start):
    env, *_ = start()

    def after(*commands):
        act(env, *commands)
        return env.state_key()

    entrance, there = env.state_key(), after(SOLUTION[0])
    assert after("dance") == after("look") == there != entrance
    holding = after(SOLUTION[1])
    assert holding != there == after("move kettle 1 to stoveburner 2")
    dirty = after(*SOLUTION[1:3])
    assert len({holding, dirty, after(SOLUTION[3])}) == 3
