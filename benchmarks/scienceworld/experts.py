"""The expert plays variations of every task: how often it wins, and in how many turns."""

import argparse
import contextlib
import json
import random

from uniopsd_envs.scienceworld import tasks
from uniopsd_envs.scienceworld.env import ScienceWorldEnv

MOST_TURNS = 200
STUDY_TURNS = 20


def play_expert(env: ScienceWorldEnv, task_id: str) -> tuple[int, float]:
    """The turns that the expert takes, and its score."""
    env.reset(options={"task": task_id})
    turns = 0
    while True:
        _, _, terminated, truncated, info = env.step(env.expert_response())
        turns += 1
        if terminated or truncated:
            return turns, info["score"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--variations", type=int, default=2, help="of each task")
    args = parser.parse_args()

    generator = random.Random(0)
    wins = []
    with contextlib.closing(ScienceWorldEnv(max_turns=MOST_TURNS)) as env:
        for name, _, _ in tasks.CATALOGUE:
            numbers = [number for number, task in enumerate(tasks.TASKS) if task.name == name]
            drawn = generator.sample(numbers, min(args.variations, len(numbers)))
            played = {number: play_expert(env, f"sciworld_{number}") for number in drawn}
            wins += [turns if score == 1 else None for turns, score in played.values()]
            print(json.dumps({"task": name, "turns_and_score": played}), flush=True)
    won = [turns for turns in wins if turns]
    in_time = sum(turns <= STUDY_TURNS for turns in won)
    print(json.dumps({"episodes": len(wins), "won": len(won), "within_20_turns": in_time}))


if __name__ == "__main__":
    main()
