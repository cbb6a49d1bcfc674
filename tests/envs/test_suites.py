"""The adapters, against the real packages."""

import itertools
import json
import re
import sys
from pathlib import Path

import pytest

from tests.runs import read_lines, small_config
from tests.servers import program
from uniopsd import train
from uniopsd.env.pool import Pool
from uniopsd.errors import UserError
from uniopsd.settings import freeze
from uniopsd_envs.suites.gem_games import GEMEnv
from uniopsd_envs.suites.openenv_servers import OpenEnv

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


def boxed(*parts):
    return rf"\boxed{{{' '.join(map(str, parts))}}}"


def cells(grid):
    return [(r, c, value) for r, row in enumerate(grid) for c, value in enumerate(row)]


def sweep(game, mines):
    """Opens a corner, and then every mine, or flags those and opens the rest."""
    yield boxed("reveal 0 0")
    yield from (boxed("reveal" if mines else "flag", r, c) for r, c, x in cells(game.grid) if x < 0)
    for r, c, x in cells(game.grid):
        if x >= 0 and not game.revealed[r][c]:
            yield boxed("reveal", r, c)


def last_slide(game):
    game.board = [[1, 2], [None, 3]]
    return [boxed("left"), boxed("right")]


def cycle(*moves):
    return lambda game: itertools.cycle(map(boxed, moves))


def one_push(game):
    """A corridor with the player, a box and its target."""
    game.num_boxes = 1
    game.room_fixed[:] = 0
    game.room_fixed[1, 1:4] = 1, 1, 2
    game.room_state[:] = game.room_fixed
    game.room_state[1, 1:3] = 5, 4
    game.player_position[:] = 1, 1
    return [boxed("right")]


def letters(game):
    return [boxed(r, c, x.upper()) for r, c, x in cells(game.solution) if game.board[r][c] == "_"]


# For each game, moves that win, and moves that lose, most of them for some pay.
GAMES = {
    "GuessTheNumber": (lambda x: [boxed(x.game_number)], lambda x: cycle(x.game_number % 9 + 1)(x)),
    "Mastermind": (
        lambda x: [boxed(*x.game_code)],
        lambda x: itertools.repeat(boxed(*x.game_code[:-1], x.game_code[-1] % x.num_numbers + 1)),
    ),
    "Minesweeper": (lambda x: sweep(x, mines=False), lambda x: sweep(x, mines=True)),
    "Sudoku": (
        lambda x: (boxed(r + 1, c + 1, n) for r, c, n in cells(x.full_grid) if not x.board[r][c]),
        lambda x: [
            next(boxed(r + 1, c + 1, n) for r, c, n in cells(x.full_grid) if not x.board[r][c]),
            *[boxed("9 9 9")] * 99,
        ],
    ),
    "TowerofHanoi": (cycle("A C", "A B", "C B", "A C", "B A", "B C", "A C"), cycle("A C")),
    "Sokoban": (one_push, lambda x: (one_push(x), cycle("up")(x))[1]),
    "Crosswords": (letters, lambda x: letters(x)[:1] * 99),
    "FifteenPuzzle": (last_slide, lambda x: (last_slide(x), cycle("up")(x))[1]),
    "Game2048": (
        lambda x: (setattr(x, "target_tile", 8), cycle("left", "down", "right", "up")(x))[1],
        lambda x: (setattr(x, "target_tile", 2**20), cycle("left", "down")(x))[1],
    ),
}


@pytest.mark.parametrize("name", GAMES)
def test_a_gem_game_is_won_only_by_winning(name):
    for moves, wins in zip(GAMES[name], (True, False), strict=True):
        env = GEMEnv(f"game:{name}-v0-easy")
        env.reset(seed=5)
        for move in moves(env._game):
            _, _, terminated, truncated, info = env.step(move)
            if terminated or truncated:
                break
            assert not info["won"]
        assert terminated and info["won"] == wins


def test_generated_questions_are_won_held_out_and_fixed_by_their_seed():
    env = GEMEnv("rg:chain_sum")
    evaluated = [env.reset(seed=seed)[0] for seed in range(300)]
    trained = {env.reset(seed=seed)[0] for seed in range(1000, 2000)}
    assert len(trained) > 900 and not trained & set(evaluated)
    question = env.reset(seed=7)[0]
    assert question == evaluated[7]
    total = sum(map(int, re.findall(r"[-+]?\d+", question.replace(" ", ""))))
    assert env.step(boxed(total))[1:] == (1, True, False, {"won": True})
    assert env.step(boxed(total + 1))[4] == {"won": False}


@pytest.mark.parametrize(
    "name, row, right, wrong",
    [
        ("math:GSM8K", {"answer": "4"}, boxed(4), boxed(5)),
        ("qa:HotpotQA", {"answer": "Oslo"}, "<answer>oslo</answer>", "<answer>Rome</answer>"),
        (
            "code:Taco8k",
            {"tests": json.dumps({"inputs": ["2"], "outputs": ["4"]})},
            "```python\nprint(2 * int(input()))\n```",
            "```python\nprint(5)\n```",
        ),
    ],
)
def test_a_data_sets_question_is_won_and_held_out(name, row, right, wrong):
    import datasets

    if name.startswith("math:"):
        pytest.importorskip("pylatexenc")

    rows = [row | dict.fromkeys(("problem", "question"), f"Question {n}?") for n in range(40)]
    arguments = {"dataset": datasets.Dataset.from_list(rows), "use_mp": False}
    env = GEMEnv(name, arguments)
    evaluated = {env.reset(seed=seed)[0] for seed in range(20)}
    assert not evaluated & {env.reset(seed=seed)[0] for seed in range(1000, 1100)}
    assert [env.step(response)[4]["won"] for response in (wrong, right)] == [False, True]


def test_no_question_serves_both_training_and_evaluation():
    import datasets

    row = {"question": "Where?", "problem": "Where?", "answer": "Oslo"}
    arguments = {"dataset": datasets.Dataset.from_list([row])}
    env = GEMEnv("qa:HotpotQA", arguments)
    assert "Where?" in env.reset(seed=1000)[0]
    with pytest.raises(UserError, match=r"too few different questions.*eval\.every=0"):
        env.reset(seed=0)
    with pytest.raises(UserError, match="only test questions"):
        GEMEnv("eval:2Wiki", arguments).reset(seed=1000)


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
        train(small_config(**config, env__win_threshold=0), tmp_path)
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
        train(small_config(**config, env__win_threshold=0), tmp_path)


def test_a_server_with_one_session_is_shared_and_its_seeds_are_checked(monkeypatch, caplog):
    with server(1) as running:
        for variable in ("no_proxy", "NO_PROXY"):
            monkeypatch.delenv(variable, raising=False)
        monkeypatch.setenv("ws_proxy", running.url)  # which is no proxy, so using it would fail
        assert OpenEnv(running.url).describe() == {} and not caplog.text
        with pytest.raises(UserError, match="ignores seeds"):
            OpenEnv(running.url, reset={"start": "anywhere"}).describe()
        OpenEnv(running.url, reset={"start": "anywhere"}, seeded=False).describe()
        OpenEnv(running.url, reset={"start": 3}).describe()
        assert "same for every seed" in caplog.text

        with pytest.raises(UserError, match="too few sessions"):
            play(counting(running.url), "12", ["ab", "abc"])
        assert play(counting(running.url, replay=True), "12", ["ab", "abc"]) == COUNTED
