"""Times 128 episodes of three steps that each sleep for 0 to 0.2 s, and the pool's own overhead.

Responses come at once, so the time is the environments' and the pool's alone.
"""

import asyncio
import json
import statistics
import time
from typing import Any

import gymnasium
import numpy as np

from uniopsd.env.pool import Pool
from uniopsd.settings import freeze

EPISODES = 128
GROUP_SIZE = 8
SLEEPS = np.random.default_rng(0).uniform(0, 0.2, (EPISODES, 3))  # seconds, by episode and turn
ROUND_TRIPS = 2000


class Instant(gymnasium.Env):
    observation_space = action_space = gymnasium.spaces.Text(9)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        self.episode = seed
        self.turn = 0
        return "Go.", {}

    def step(self, action: str) -> Any:
        return "Go on.", 0.0, False, False, {}


class Blocking(Instant):
    def step(self, action: str) -> Any:
        time.sleep(SLEEPS[self.episode, self.turn])
        self.turn += 1
        return super().step(action)


class Async(Instant):
    async def step(self, action: str) -> Any:
        await asyncio.sleep(SLEEPS[self.episode, self.turn])
        self.turn += 1
        return super().step(action)


def open_pool(kind: type, workers: int, concurrency: int, turns: int) -> Pool:
    name = f"{kind.__name__}-v0"
    if name not in gymnasium.registry:
        gymnasium.register(name, kind)
    keys = {"rollout.workers": workers, "rollout.concurrency": concurrency}
    return Pool(freeze({}, keys | {"env.id": name, "env.max_turns": turns}))


def seconds_to_play(pool: Pool, episodes: int, order: str = "fixed") -> float:
    started = time.perf_counter()
    for episode in range(episodes):
        pool.start(episode, str(episode), episode // GROUP_SIZE)
    while pool.busy:
        pool.send()
        for episode, step in pool.receive() if order == "fixed" else pool.receive_ready(wait=True):
            if not step.done:
                pool.respond(episode, "Yes.")
    return time.perf_counter() - started


def main() -> None:
    print(json.dumps({"longest_episode_seconds": round(SLEEPS.sum(axis=1).max(), 2)}))
    for kind in (Blocking, Async):
        for workers in (0, 2):
            with open_pool(kind, workers, EPISODES, turns=SLEEPS.shape[1]) as pool:
                seconds_to_play(pool, EPISODES)  # Workers start once in a run.
                line: dict[str, Any] = {"step": kind.__name__.lower(), "workers": workers}
                for order in ("fixed", "ready"):
                    line[f"{order}_seconds"] = round(seconds_to_play(pool, EPISODES, order), 2)
                print(json.dumps(line), flush=True)
    for workers, concurrency in ((0, 0), (0, 8), (1, 0), (1, 8)):
        with open_pool(Instant, workers, concurrency, turns=ROUND_TRIPS) as pool:
            seconds = statistics.median(seconds_to_play(pool, 1) for _ in range(3))
        milliseconds = round(1000 * seconds / ROUND_TRIPS, 2)
        line = {"workers": workers, "concurrency": concurrency, "round_trip_ms": milliseconds}
        print(json.dumps(line), flush=True)


if __name__ == "__main__":
    main()
