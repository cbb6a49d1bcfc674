"""Runs each side in a process of its own, and prints their times as one JSON line."""

import argparse
import json
import os
import statistics
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

TRL_PYTHON = Path(__file__).parents[2] / ".venv/trl/bin/python"
# As our own allocator settings do, these spare TRL the faulting in of freed buffers.
_KEEP_FREED = "glibc.malloc.trim_threshold=17179869184:glibc.malloc.mmap_max=0"
_SIDES = {
    "ours": (sys.executable, "product", {}),
    "trl": (TRL_PYTHON, "baseline", {}),
    "trl_tuned_allocator": (TRL_PYTHON, "baseline", {"GLIBC_TUNABLES": _KEEP_FREED}),
}
LEAST_SHARE_OF_TOKENS = 0.95  # A response may end early, but not so often as to lighten the work.


def measure(side: str, workload: str) -> dict[str, Any]:
    python, module, variables = _SIDES[side]
    command = [python, "-m", f"benchmarks.against_trl.{module}", workload]
    done = subprocess.run(command, env=os.environ | variables, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def summary(runs: Sequence[dict[str, Any]]) -> dict[str, float]:
    """One side's figures, without the warm-up that each of its runs begins with."""
    seconds = [each for run in runs for each in run["seconds"][1:]]
    new_tokens = [each for run in runs for each in run["new_tokens"][1:]]
    return {
        "seconds": round(statistics.median(seconds), 3),
        "new_tokens": round(statistics.fmean(new_tokens)),
        "peak_host_gigabytes": round(max(run["peak_bytes"] for run in runs) / 1e9, 1),
    }


def main(workload: str, sides: Sequence[str]) -> None:
    parser = argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
    parser.add_argument("--rounds", type=int, default=1, help="processes for each side, in turns")
    parser.add_argument("--tiny", action="store_true", help="only check that both sides run")
    options = parser.parse_args()
    if not TRL_PYTHON.exists():
        sys.exit("TRL has an environment of its own. Run `make .venv/trl`.")

    runs: dict[str, list[Any]] = {side: [] for side in sides}
    for _ in range(options.rounds):
        for side in sides:
            runs[side].append(measure(side, f"{workload}_tiny" if options.tiny else workload))
            print(side, runs[side][-1], file=sys.stderr, flush=True)

    result = {side: summary(runs[side]) for side in sides}
    fastest_trl = min(result[side]["seconds"] for side in sides if side != "ours")
    print(json.dumps(result | {"speedup": round(fastest_trl / result["ours"]["seconds"], 2)}))
    new_tokens = [result[side]["new_tokens"] for side in sides]
    if min(new_tokens) < LEAST_SHARE_OF_TOKENS * max(new_tokens):
        sys.exit("The sides sampled different numbers of tokens, so they did not do the same work.")
