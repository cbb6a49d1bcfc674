import random

import gymnasium
import pytest
from gymnasium.utils.env_checker import check_env

from uniopsd.errors import UserError
from uniopsd_envs.household import PLACES, USUAL, HouseholdEnv


def layout(env, task):
    env.reset(options={"task": task})
    return tuple(env.where.items())


def win_rate(order):
    """Plays every test task, looking in the places that `order(thing)` gives."""
    env, wins = HouseholdEnv(), 0
    for task in env.tasks("test"):
        env.reset(options={"task": task})
        thing, found = env.thing, env.where[env.thing]
        places = order(thing)
        commands = [f"go {place}" for place in places[: places.index(found) + 1]]
        for command in [*commands, f"take {thing}", f"go {env.goal}", f"put {thing}"][:7]:
            _, reward, _, _, info = env.step(command)
        assert reward == 10 * info["won"]
        wins += info["won"]
    return wins / len(env.tasks("test"))


def test_training_never_sees_a_test_layout():
    env = HouseholdEnv()
    test = {layout(env, task) for task in env.tasks("test")}
    assert len(test) >= 512
    assert not test & {layout(env, task) for task in env.tasks("train")}


def test_knowing_the_house_is_what_wins():
    # Four looks: blind search covers 4 of 10 places; knowledge 0.9, and 2 of the other 8.
    shuffle = random.Random(0).sample
    assert win_rate(lambda thing: shuffle(PLACES, 10)) == pytest.approx(0.4, abs=0.05)
    knowing = win_rate(lambda thing: sorted(PLACES, key=lambda x: x not in USUAL[thing]))
    assert knowing == pytest.approx(0.9 + 0.1 * 2 / 8, abs=0.03)


def test_commands_that_do_not_parse_are_invalid_and_change_nothing():
    env = HouseholdEnv()
    first, _ = env.reset(options={"task": "0"})
    for response, valid in [("dance", False), ("go", False), ("go key", False), ("put key", True)]:
        prompt, reward, _, _, info = env.step(response)
        assert (prompt, reward, info["valid"]) == (first, 0, valid)
    with pytest.raises(UserError, match="no household task"):
        env.reset(options={"task": "kitchen"})


def test_it_is_a_gymnasium_environment():
    check_env(gymnasium.make("uniopsd_envs:Household-v0").unwrapped, skip_render_check=True)
