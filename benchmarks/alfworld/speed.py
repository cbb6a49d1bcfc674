"""CPU time to replay one paper-sized update on each engine, loading and prompts included."""

import json
import time

import alfworld.agents.environment.alfred_tw_env  # noqa: F401  Imports are timed for neither.

from tests.data import shared, unpacked
from uniopsd.files import read_records
from uniopsd_envs.alfworld.env import ALFWorldEnv


def replay_seconds(engine: str, episodes: list[dict]) -> float:
    env = ALFWorldEnv(str(unpacked("alfworld")), engine=engine)
    start = time.process_time()
    for episode in episodes:
        infos = [env.reset(options={"task": episode["task"]})[1]]
        infos += [env.step(env.response_for(action))[4] for action in episode["actions"]]
        assert [info["anchor"] for info in infos] == episode["observations"], episode["task"]
        assert infos[-1]["won"] == episode["won"], episode["task"]
    return time.process_time() - start


def main() -> None:
    episodes = [record.data for record in read_records(shared("alfworld_episodes.jsonl"))]
    native, stock = (replay_seconds(engine, episodes) for engine in ("native", "textworld"))
    result = {
        "episodes": len(episodes),
        "turns": sum(len(episode["actions"]) for episode in episodes),
        "native_cpu_seconds": round(native, 3),
        "textworld_cpu_seconds": round(stock, 1),
        "ratio": round(stock / native),
    }
    print(json.dumps(result))


if __name__ == "__main__":
    main()
