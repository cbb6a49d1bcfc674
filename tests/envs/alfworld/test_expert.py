import random

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from benchmarks.alfworld.experts import expert_turns, is_stuck, play, wander
from tests.data import unpacked
from uniopsd.files import Record
from uniopsd_envs.alfworld import games
from uniopsd_envs.alfworld.engine import Episode, Game
from uniopsd_envs.alfworld.expert import Knowledge, expert_command
from uniopsd_envs.alfworld.prompts import compact_prompt


@pytest.fixture(scope="module")
def loaded():
    splits = {unpacked("alfworld"): "valid_seen", unpacked("alfworld_old_grammar"): "train"}
    return [
        Game(games.read_game(folder, task)[0])
        for folder, split in splits.items()
        for task in games.list_tasks(folder, split)
    ]


@settings(max_examples=200)
@given(st.integers(0, 2**32), st.integers(0, 80), st.sampled_from([Knowledge, Knowledge.complete]))
def test_both_experts_win_from_any_winnable_state(loaded, seed, turns, knowledge):
    rng = random.Random(seed)
    known = knowledge(Episode(rng.choice(loaded)))
    wander(known, rng, turns)
    assume(not is_stuck(known.episode))
    assert expert_turns(known) is not None


def test_the_searchers_command_is_a_function_of_the_compact_prompt(loaded):
    commands = {}
    for game in loaded[:140]:
        known = Knowledge(Episode(game))
        while not known.episode.won:
            command = expert_command(known)
            assert commands.setdefault(compact_prompt(known), command) == command
            play(known, command)
    assert len(commands) > 1000


def test_the_compact_prompt_tells_nothing_of_what_is_unseen(kettle):
    lines = kettle["pddl_problem"].splitlines()
    hidden = "\n".join(line for line in lines if "(inReceptacle Kettle" not in line)
    real, emptied = (
        Knowledge(Episode(Game(Record(game, "game"))))
        for game in (kettle, kettle | {"pddl_problem": hidden})
    )
    while "a kettle" not in real.episode.observation:
        assert compact_prompt(real) == compact_prompt(emptied)
        command = expert_command(real)
        assert command == expert_command(emptied)
        play(real, command)
        play(emptied, command)
    assert compact_prompt(real) != compact_prompt(emptied)


@pytest.mark.parametrize(("style", "most_turns"), [("paper", 6), ("compact", 30)])
def test_expert_responses_are_valid_and_win(start, style, most_turns):
    env, _, _ = start(prompt_style=style, max_turns=most_turns)
    terminated = False
    while not terminated:
        _, _, terminated, truncated, info = env.step(env.expert_response())
        assert info["valid"] and not truncated
