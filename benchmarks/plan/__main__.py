"""Compiles the shipped configs for their hardware, and fails if one has under a tenth spare.

python -m benchmarks.plan                              # all
python -m benchmarks.plan alfworld_7b@a100-80gb:8      # one
python -m benchmarks.plan alfworld_qwen35+Qwen/Qwen3.5-9B@v5p:4      # with another model
"""

import json
import sys

from uniopsd.settings import load_config
from uniopsd.tools.plan import plan

PAPER = [f"{task}_{size}" for size in ("3b", "7b") for task in ("alfworld", "webshop", "searchqa")]
CASES = [f"{name}@a100-80gb:8" for name in PAPER]
CASES += [f"alfworld_qwen35+Qwen/Qwen3.5-{size}@a100-80gb:8" for size in ("2B", "4B", "9B")]
# Turns, prompt and response tokens. ALFWorld's are recorded means, and the others guesses.
LENGTHS = {"alfworld": (32, 467, 238), "webshop": (10, 1500, 238), "searchqa": (3, 1000, 238)}
LEAST_SPARE = 0.1


def measure(case: str) -> dict:
    name, _, hardware = case.partition("@")
    name, _, model = name.partition("+")
    config = load_config(name, {"model.name": model} if model else {})
    account = plan(config, hardware or "a100-80gb:8", LENGTHS[name.partition("_")[0]])
    step, gradient = account["decode_step"], account["steps"]["gradient"]["costs"]
    return {
        "phase_gb": {phase: round(peak / 1e9, 1) for phase, peak in account["phases"].items()},
        "spare": round(1 - account["peak_bytes"] / account["usable_bytes"], 3),
        "remat": account["settled"]["remat"],
        "decode_gb": [
            round(step[x] / 1e9, 1) for x in ("bytes_moved", "weight_bytes", "cache_bytes")
        ],
        "step_tokens": [step["rows"], step["drafts"], step["tokens"]],
        "decode_steps": (account["estimate"] or {}).get("steps"),
        "seconds": (account["estimate"] or {}).get("seconds"),
        "round_trips": step["host_round_trips"],
        "gradient_ms": [round(1000 * gradient[f"{x}_seconds"]) for x in ("exposed", "exchange")],
        "estimated_seconds": round((account["estimate"] or {}).get("update_seconds", 0)),
    }


def main() -> int:
    results = {}
    for case in sys.argv[1:] or CASES:
        results[case] = measure(case)
        print(case, results[case], file=sys.stderr, flush=True)
    fits = all(result["spare"] >= LEAST_SPARE for result in results.values())
    print(json.dumps({"all_fit": fits, **results}))
    return int(not fits)


if __name__ == "__main__":
    sys.exit(main())
