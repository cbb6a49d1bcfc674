"""Plays every game's walkthrough, and both experts from its start and from a random state."""

import json
import random
import re
import statistics
from collections import Counter

from tests.data import unpacked
from uniopsd_envs.alfworld import games
from uniopsd_envs.alfworld.engine import Episode, Game
from uniopsd_envs.alfworld.expert import Knowledge, expert_command
from uniopsd_envs.alfworld.prompts import compact_prompt

SPLITS = [("alfworld", "train"), ("alfworld", "valid_seen"), ("alfworld_old_grammar", "train")]
MAX_TURNS = 300


def play(known: Knowledge, command: str) -> None:
    move = known.episode.moves[command]
    known.episode.step(command)
    known.observe(move)


def wander(known: Knowledge, rng: random.Random, turns: int) -> None:
    """Random commands, each kind as likely as another, so that things get moved and treated."""
    episode = known.episode
    for _ in range(turns):
        kind = rng.choice(sorted({move[0] for move in episode.moves.values()}))
        play(known, rng.choice([c for c in episode.admissible if episode.moves[c][0] == kind]))


def is_stuck(episode: Episode) -> bool:
    """Whether the agent holds a useless thing that no receptacle takes, and so can never win."""
    game, held = episode.game, episode.held
    if not held or held in game.wanted:
        return False
    return not any(game.fits(held, receptacle) for receptacle in game.locations)


def expert_turns(known: Knowledge, prompts: list[str] | None = None) -> int | None:
    """How many turns the expert takes to win, or None if it does not."""
    for turn in range(MAX_TURNS):
        if known.episode.won:
            return turn
        if prompts is not None:
            prompts.append(compact_prompt(known))
        play(known, expert_command(known))
    return None


def walkthrough_wins(game: Game, commands: list[str]) -> bool:
    episode = Episode(game)
    for command in commands:
        episode.step(command)
    return episode.won


def summary(turns: list[int | None]) -> dict:
    wins = [count for count in turns if count is not None]
    within = {f"within_{n}": round(sum(t <= n for t in wins) / len(turns), 3) for n in (30, 50)}
    mean = round(statistics.mean(wins), 1)
    return {"wins": len(wins), "mean_turns": mean, "max_turns": max(wins), **within}


def measure(name: str, split: str) -> dict:
    folder, rng, counts, prompts = unpacked(name), random.Random(0), Counter(), []
    omniscient, searcher = [], []
    for task in games.list_tasks(folder, split):
        file, _ = games.read_game(folder, task)
        game = Game(file)
        counts["games"] += 1
        counts["walkthrough_wins"] += walkthrough_wins(game, file.data.get("walkthrough", []))
        omniscient.append(expert_turns(Knowledge.complete(Episode(game))))
        searcher.append(expert_turns(Knowledge(Episode(game)), prompts))
        for known in (Knowledge.complete(Episode(game)), Knowledge(Episode(game))):
            wander(known, rng, rng.randrange(10, 60))
            if is_stuck(known.episode):
                counts["random_states_unwinnable"] += 1
            else:
                counts[
                    "random_states_lost" if expert_turns(known) is None else "random_states_won"
                ] += 1
    tokens = [len(re.findall(r"[a-z]+|\S|\n", prompt)) for prompt in prompts]
    return dict(
        counts,
        omniscient=summary(omniscient),
        searcher=summary(searcher),
        compact_tokens={"mean": round(statistics.mean(tokens), 1), "max": max(tokens)},
    )


if __name__ == "__main__":
    print(json.dumps({f"{name}/{split}": measure(name, split) for name, split in SPLITS}))
