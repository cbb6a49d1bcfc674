"""A config with and without `rollout.lag`, on five seeds, with the paired 95% interval.

python -m benchmarks.learning.lag quickstart [WORKDIR]
"""

import json
import sys
import tempfile
from pathlib import Path

from uniopsd import train
from uniopsd.evaluation.intervals import over_seeds
from uniopsd.settings import load_config

SEEDS = range(5)


def compare(name: str, workdir: Path) -> None:
    settings = {"eval.every": load_config(name).num_updates, "log.plot": False}  # first and last
    differences = []
    for seed in SEEDS:
        success = {}
        for lag in (0, 1):
            config = load_config(name, settings | {"seed": seed, "rollout.lag": lag})
            success[f"lag_{lag}"] = train(config, workdir / f"lag{lag}-seed{seed}")["success"]
        differences.append(success["lag_1"] - success["lag_0"])
        print(json.dumps({"config": name, "seed": seed, **success}), flush=True)
    mean = over_seeds(differences)
    interval = {"low": mean.low, "high": mean.high} if mean.over else {}
    print(json.dumps({"config": name, "difference": mean.value, **interval}))


def main() -> None:
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as temporary:
        compare(sys.argv[1], Path(sys.argv[2] if sys.argv[2:] else temporary))


if __name__ == "__main__":
    main()
