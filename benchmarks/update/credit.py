"""Time and memory of credit for the paper's largest batch, and for ten times the episodes."""

import json
import statistics
import time
from typing import Any

import jax
import numpy as np

from uniopsd.cluster.cpu.allocator import reuse_freed_memory
from uniopsd.credit import assign_credit, initial_controller, make_rows

GROUP_SIZE, TURNS, TOKENS = 8, 50, 512


def columns(tasks: int) -> dict[str, Any]:
    """Every episode takes all its turns and every response all its tokens. Failures are taught."""
    rng, rows = np.random.default_rng(0), tasks * GROUP_SIZE * TURNS
    episode = np.arange(rows) // TURNS
    won = (rng.random(tasks * GROUP_SIZE) < 0.5)[episode]
    returns = (10.0 * won - 0.1 * (rng.random(rows) < 0.1)).tolist()
    return {
        "task": (episode // GROUP_SIZE).tolist(),
        "anchor": [f"You see place {n}." for n in rng.integers(0, 60, rows)],
        "episode_return": returns,
        "step_return": returns,
        "gaps": list(rng.standard_normal((rows, TOKENS), np.float32) * ~won[:, None]),
        "episode": episode.tolist(),
        "shape": (rows, TOKENS),
    }


def measure(tasks: int) -> dict[str, float]:
    """From Python lists to NumPy advantages, as in an update. Memory is the compiled program's."""
    given, seconds = columns(tasks), []
    for _ in range(6):
        start = time.perf_counter()
        inputs = make_rows(**given), initial_controller(), np.int32(1)
        jax.device_get(assign_credit(*inputs))
        seconds.append(time.perf_counter() - start)
    memory: Any = assign_credit.lower(*inputs).compile().memory_analysis()
    size = memory.argument_size_in_bytes + memory.temp_size_in_bytes + memory.output_size_in_bytes
    return {
        "rows": len(given["task"]),
        "seconds": round(statistics.median(seconds[1:]), 4),
        "megabytes": round(size / 1e6, 1),
    }


def main() -> None:
    reuse_freed_memory()
    paper, tenfold = measure(16), measure(160)
    growth = {f"{x}_growth": round(tenfold[x] / paper[x], 1) for x in ("seconds", "megabytes")}
    print(json.dumps({"paper": paper, "tenfold": tenfold, **growth}))


if __name__ == "__main__":
    main()
