"""The adapters, against the real packages."""

import json
import sys
from pathlib import Path

import pytest

from tests.runs import read_lines, small_config
from tests.servers import program
from uniopsd import train
from uniopsd.config import freeze
from uniopsd.errors import UserError
from uniopsd.rollout.pool import Pool
from uniopsd_envs.suites.gem_games import GEMEnv

GAME = "game:Minesweeper-v0-easy"


def settings(name, **options):
    return {
        "env.id": f"uniopsd_envs:{name}-v0",
        "env.options": json.dumps(options),
        "rollout.workers": 0,
    }


def play(config, tasks, responses, between=lambda: None):
    """Each task's prompts and rewards, with the episodes taking turns."""
    seen = [[] for _ in tasks]
    with Pool(freeze({}, config)) as pool:
        for index, task in enumerate(tasks):
            pool.start(index, task, index)
        while pool.busy:
            pool.send()
            for index, step in pool.receive():
                seen[index].append((step.prompt, step.reward))
                if not step.done:
                    pool.respond(index, responses[len(seen[index]) - 1])
            between()
    return seen


@pytest.mark.parametrize("workers", [0, 1])
def test_gem_games_that_take_turns_are_those_that_gem_plays_alone(workers):
    """Minesweeper lays its mines at the first move, from the generator that `reset` seeded."""
    GEMEnv(GAME)
    import gem

    moves, expected = [rf"\boxed{{reveal {x} {x}}}" for x in (0, 4)], []
    for seed in (3, 4, 3):
        prompt, info = (game := gem.make(GAME)).reset(seed=seed)
        expected.append(steps := [(f"{prompt}\n{info['suffix']}", 0)])
        for move in moves:
            prompt, reward, ended, _, info = game.step(move)
            steps.append((f"{prompt}\n{info['suffix']}", reward))
            if ended:
                break
    config = settings("GEM", game=GAME) | {"rollout.workers": workers, "env.max_turns": 2}
    assert play(config, ["3", "4", "3"], moves) == expected and expected[0] != expected[1]


def test_an_unknown_gem_game_is_explained():
    with pytest.raises(UserError, match="not found in registry"):
        GEMEnv("game:Nothing-v0")


def server(sessions):
    return program(
        sys.executable, Path(__file__).with_name("openenv_server.py"), "{port}", sessions
    )


def counting(url, **options):
    return settings("OpenEnv", url=url, **{"action": "words", "observation": "text"} | options)


COUNTED = [[("at 1", 0), ("at 3", 1), ("at 6", 0)], [("at 2", 0), ("at 4", 0), ("at 7", 1)]]


def test_an_openenv_server_is_trained_on_and_its_death_is_no_observation(tmp_path):
    with server(99) as running:
        config = counting(running.url)
        assert play(config, "12", ["ab", "abc"]) == COUNTED
        train(small_config(**config), tmp_path)
        for row in (x for x in read_lines(tmp_path / "rows/000001.jsonl") if not x["turn"]):
            assert row["reward"] == (int(row["task"]) + len(row["response"])) % 2
        for wrong, words in (
            ({"action": "message"}, "action's field"),
            ({"observation": "x"}, "one of: text"),
        ):
            with pytest.raises(UserError, match=words):
                play(counting(running.url, **wrong), "1", ["ab"])
        with pytest.raises(UserError, match=r"failed 3 times in a row on task '1'.*is lost"):
            play(config, "1", ["ab", "abc"], lambda: (running.kill(), running.wait()))
    with pytest.raises(UserError, match="Start it"):
        train(small_config(**config), tmp_path)


def test_a_server_with_one_session_is_shared_by_replaying():
    with server(1) as running:
        with pytest.raises(UserError, match="too few sessions"):
            play(counting(running.url), "12", ["ab", "abc"])
        assert play(counting(running.url, replay=True), "12", ["ab", "abc"]) == COUNTED
