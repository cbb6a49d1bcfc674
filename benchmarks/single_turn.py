"""Times one single-turn GRPO update of SmolLM2-135M, ours with default settings and TRL's.

make .venv/trl && python -m benchmarks.single_turn
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
from pathlib import Path
from typing import Any

_TRL_PYTHON = Path(__file__).parents[1] / ".venv/trl/bin/python"
# As our own allocator settings do, these spare TRL the faulting in of freed buffers.
_KEEP_FREED = "glibc.malloc.trim_threshold=17179869184:glibc.malloc.mmap_max=0"
_SIDES = {
    "ours": (sys.executable, "product", {}),
    "trl": (_TRL_PYTHON, "trl", {}),
    "trl_tuned_allocator": (_TRL_PYTHON, "trl", {"GLIBC_TUNABLES": _KEEP_FREED}),
}


def measure(python: Any, module: str, variables: dict[str, str]) -> dict[str, Any]:
    command = [python, "-m", f"benchmarks.single_turn_{module}"]
    done = subprocess.run(command, env=os.environ | variables, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=1, help="processes for each side, in turns")
    if not _TRL_PYTHON.exists():
        sys.exit("TRL has an environment of its own. Run `make .venv/trl`.")
    runs: dict[str, list[Any]] = {side: [] for side in _SIDES}
    for _ in range(parser.parse_args().rounds):
        for side, how in _SIDES.items():
            runs[side].append(measure(*how))
            print(side, runs[side][-1], file=sys.stderr, flush=True)
    result = {
        side: {
            "seconds": round(statistics.median(s for x in done for s in x["seconds"][1:]), 1),
            "peak_gigabytes": round(max(x["peak_bytes"] for x in done) / 1e9, 1),
        }
        for side, done in runs.items()
    }
    fastest = min(x["seconds"] for side, x in result.items() if side != "ours")
    print(json.dumps(result | {"speedup": round(fastest / result["ours"]["seconds"], 2)}))


if __name__ == "__main__":
    main()
