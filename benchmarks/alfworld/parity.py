"""Random play on both engines at once, comparing every observation, command list and win."""

import contextlib
import copy
import functools
import json
import random
import sys
import time
from collections import Counter
from collections.abc import Iterator
from unittest import mock

import fast_downward
from textworld.envs.pddl import textgen
from textworld.logic import Rule

from tests.data import unpacked
from uniopsd.files import Record
from uniopsd_envs.alfworld import games
from uniopsd_envs.alfworld.engine import Episode, Game
from uniopsd_envs.alfworld.expert import Knowledge, expert_command
from uniopsd_envs.alfworld.grammar import SUBJECTS
from uniopsd_envs.alfworld.stock import StockEpisode

GAMES_PER_TYPE = {"alfworld": 25, "alfworld_old_grammar": 9}
TURNS = 14


_parse_symbols = functools.cache(textgen._parse_and_convert)
_parse_query = functools.cache(Rule.parse_conjunctive_query)


@contextlib.contextmanager
def without_repeated_work() -> Iterator[None]:
    """Lets TextWorld play one game unchanged, but parsing each string and translating it once.

    It translates to play and to plan, at load and again at reset. Nothing here plans.
    """
    translate, done = fast_downward.pddl2sas, []

    def first_translation(domain: str, problem: str, **options: bool) -> tuple:
        if not done:
            done.append(translate(domain, problem, **options))
        return done[0]

    def fresh_symbols(text: str, **options: object) -> list:
        return copy.deepcopy(_parse_symbols(text, **options))

    with (
        mock.patch.object(fast_downward, "pddl2sas", first_translation),
        mock.patch.object(textgen, "_parse_and_convert", fresh_symbols),
        mock.patch.object(Rule, "parse_conjunctive_query", _parse_query),
    ):
        yield


def wrong_command(episode: Episode, rng: random.Random) -> str:
    """A near miss of an admissible command, or a well-worded one that is unlikely to be allowed."""
    game = episode.game
    action = rng.choice([name for name in game.domain.actions if SUBJECTS[name]])
    things = [episode.held or rng.choice(game.wanted), rng.choice(episode.here or game.targets)]
    near = rng.choice(episode.admissible)
    worded = game.command((action, *things[-len(SUBJECTS[action]) :]))
    return rng.choice([worded] * 5 + [near.upper(), f" {near}\n", near + ".", ""])


def random_command(episode: Episode, rng: random.Random, played: Counter) -> str:
    """Mixes wrong commands, the expert's, and random ones of the kinds played least."""
    draw = rng.random()
    kinds = sorted({move[0] for move in episode.moves.values()})
    if "sliceobject" in kinds and draw < 0.5:
        kinds = ["sliceobject"]
    elif draw < 0.1:
        return wrong_command(episode, rng)
    elif draw < 0.6 and not episode.won:
        return expert_command(Knowledge.complete(episode))
    (kind,) = rng.choices(kinds, [1 / (1 + played[kind]) for kind in kinds])
    commands = [command for command in episode.admissible if episode.moves[command][0] == kind]
    return rng.choice([command for command in commands if "knife" in command] or commands)


@without_repeated_work()
def compare(file: Record, rng: random.Random, turns: int, played: Counter) -> None:
    """Plays one game on both engines, and counts the kinds of command in `played`."""
    stock, native, commands = StockEpisode(file), Episode(Game(file)), []
    while True:
        ours, theirs = ((e.observation, e.admissible, e.won) for e in (native, stock))
        assert ours == theirs, f"{file.where} after {commands}:\n{ours}\n{theirs}"
        if len(commands) == turns:
            break
        commands.append(random_command(native, rng, played))
        played[native.moves.get(commands[-1].strip(), ("wrong",))[0]] += 1
        was_won = native.won
        native.step(commands[-1])
        stock.step(commands[-1])
        played["winning"] += native.won and not was_won
    stock.close()


def main() -> None:
    rng, result = random.Random(0), {}
    for name, count in GAMES_PER_TYPE.items():
        folder, played = unpacked(name), Counter()
        tasks = games.list_tasks(folder, "train")
        for task_type in games.CATEGORIES:
            for task in rng.sample([task for task in tasks if task_type in task], count):
                file, _ = games.read_game(folder, task)
                compare(file, rng, TURNS, played)
            print(name, task_type, "agree", file=sys.stderr)
        assert all(played[kind] for kind in (*Game(file).domain.actions, "wrong")), played
        result[name] = {"games": count * len(games.CATEGORIES), "commands": dict(played)}
    print(json.dumps(result | {"cpu_seconds": round(time.process_time())}))


if __name__ == "__main__":
    main()
