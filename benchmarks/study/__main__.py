"""Trains the runs of docs/results/study.md, and collects their figures in docs/results/study.csv.

python -m benchmarks.study [--jobs=2] [PART...]    # It resumes.
"""

import argparse
import csv
import itertools
import subprocess
import sys
from pathlib import Path
from statistics import fmean

from benchmarks.study.page import TABLE, rebuild
from uniopsd.report.runs import Run, find_runs

MAIN = "uniopsd", "placebo", "invvar", "gigpo", "grpo"
RIVALS = "gigpo", "grpo", "agentopsd", "adrs", "hgpo", "graphgpo", "rloo", "dapo", "gspo", "dr_grpo"
SEEDS = range(10, 15)
RIVAL_SEEDS = range(3)
TUNING_SEED = 100
RATES = "0.0003", "0.0006"

_AVERAGED = "teacher/coverage", "teacher/peer_coverage", "credit/correlation", "credit/mean_weight"


def uniopsd(*words: object, **settings: object) -> None:
    flags = [f"--config.{key.replace('__', '.')}={value}" for key, value in settings.items()]
    subprocess.run([sys.executable, "-m", "uniopsd", *map(str, words), *flags], check=True)


def sweep_from_warm_start(home: Path, seed: int, *words: object, **settings: object) -> None:
    """All methods of a seed share its warm start."""
    if not (warm := home / "warm" / str(seed)).exists():
        uniopsd("imitate", "--config=alfworld_small", f"--out={warm}", seed=seed)
    start = {
        "model__name": warm,
        "imitate__first": False,
        "log__plot": False,
        "checkpoint__every": 0,
    }
    uniopsd("sweep", "--config=alfworld_small", f"--seeds={seed}", *words, **start | settings)


def best_rates(home: Path) -> dict[str, float]:
    """By the mean success of the training episodes, so that no evaluation has a say."""
    runs = sorted(find_runs([home / "tuning"], print), key=lambda x: mean(x, "rollout/success"))
    return {run.config.method: run.config.optim.learning_rate for run in runs}


def mean(run: Run, key: str) -> float | None:
    return fmean(values) if (values := run.series(key).values()) else None


def figures(part: str, run: Run) -> dict[str, object]:
    """A run's line of study.csv."""
    config = run.config
    curve = run.series("eval/success")
    final = (run.series("eval_final/success") or curve).get(run.updates)
    numbers = {"final": final, "training": mean(run, "rollout/success")}
    numbers |= {key.partition("/")[2]: mean(run, key) for key in _AVERAGED}
    return {
        "part": part,
        "method": config.method,
        "seed": config.seed,
        "rate": config.optim.learning_rate,
        **{name: "" if x is None else round(x, 4) for name, x in numbers.items()},
        "seconds": round(sum(sum(run.series(f"time/{x}").values()) for x in ("update", "eval"))),
        "curve": " ".join(f"{update}:{x:.4f}" for update, x in curve.items()),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["tuning", "alfworld", "household", "page"])
    parser.add_argument("--workdir", type=Path, default=Path("runs/study"))
    parser.add_argument("--jobs", default="2")
    options = parser.parse_args()
    home, jobs = options.workdir, f"--jobs={options.jobs}"
    if "tuning" in options.parts:
        grid = f"--methods={','.join(MAIN)}", f"--vary=optim.learning_rate={','.join(RATES)}"
        sweep_from_warm_start(
            home, TUNING_SEED, *grid, jobs, f"--workdir={home}/tuning", eval__every=0
        )
    if "alfworld" in options.parts:
        rates = best_rates(home)
        for seed, rate in itertools.product(SEEDS, sorted(set(rates.values()))):
            methods = ",".join(method for method in MAIN if rates[method] == rate)
            words = f"--methods={methods}", jobs, f"--workdir={home}/alfworld"
            sweep_from_warm_start(home, seed, *words, optim__learning_rate=rate)
    if "household" in options.parts:
        grid = f"--methods={','.join(RIVALS)}", f"--seeds={','.join(map(str, RIVAL_SEEDS))}"
        uniopsd("sweep", "--config=study", *grid, jobs, f"--workdir={home}/household")
    if "page" in options.parts:
        parts = "tuning", "alfworld", "household"
        rows = [
            figures(x, run) for x in parts for run in find_runs([home / x], print) if run.finished
        ]
        with TABLE.open("w", newline="") as stream:
            writer = csv.DictWriter(stream, list(rows[0]), lineterminator="\n")
            writer.writeheader()
            writer.writerows(rows)
        rebuild()


if __name__ == "__main__":
    main()
