"""Runs the study of docs/results/study.md, and rebuilds that page. It resumes.

python -m benchmarks.study [--jobs=2] [--seeds=30,31] [settings] [audits] [rates] [arms] [checks]
"""

import argparse
import functools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from benchmarks.study import design, figures, page
from benchmarks.study.jobs import Job, kept, run_all, uniopsd

# Held-out games are played by `evaluate`, so that a seed's arms share their first evaluation.
_QUIET = {"eval.every": 0, "checkpoint.every": 0, "log.plot": False}


def train(folder: Path, config: str, flags: dict[str, Any]) -> None:
    words = "train", f"--config={config}", f"--workdir={folder}"
    kept(folder / "summary.json", *words, flags=_QUIET | flags)


def settings(home: Path) -> Iterator[Job]:
    for trial in design.TRIALS:
        flags = design.TRIED | trial.flags | {"seed": trial.seed}
        yield functools.partial(train, home / "settings" / trial.name, "alfworld_135m", flags)


def audit(folder: Path, step: int) -> None:
    words = "audit", f"--workdir={folder}", f"--step={step}"
    kept(folder / f"signals-{step}.json", *words, *design.AUDIT_SIZES)
    kept(folder / f"rules-{step}.json", *words, "--stored", f"--methods={','.join(design.RULES)}")


def audits(home: Path) -> Iterator[Job]:
    for step in design.AUDITED_STEPS:
        for trial in design.AUDITED:
            yield functools.partial(audit, home / "settings" / trial.name, step)


def warm_start(home: Path, seed: int) -> dict[str, Any]:
    """Makes the warm start that a seed's arms share, and returns the flags that start from it."""
    folder = home / "warm" / str(seed)
    if not folder.exists():
        uniopsd("imitate", f"--config={design.CONFIG}", f"--out={folder}", flags={"seed": seed})
    return {"seed": seed, "model.name": folder, "imitate.first": False}


def rates(home: Path) -> Iterator[Job]:
    start = warm_start(home, design.TUNING_SEED)
    for rate in design.RATES:
        for arm in design.TUNED_ARMS:
            flags = start | {"method": design.ARMS[arm], "optim.learning_rate": rate}
            yield functools.partial(train, home / "rates" / f"{arm}-{rate}", design.CONFIG, flags)


def all_arms(home: Path, seed: int) -> None:
    start = warm_start(home, seed)
    folder = home / "arms" / str(seed)
    kept(folder / "start.json", "evaluate", f"--config={design.CONFIG}", flags=start)
    for arm, method in design.ARMS.items():
        train(folder / arm, design.CONFIG, start | {"method": method})
        kept(folder / arm / "end.json", "evaluate", f"--workdir={folder / arm}")


def arms(home: Path, seeds: Sequence[int]) -> Iterator[Job]:
    return (functools.partial(all_arms, home, seed) for seed in seeds)


def check(folder: Path) -> None:
    methods = f"--methods={','.join(design.CHECKED_RULES)}"
    words = "audit", f"--workdir={folder}", "--step=0", methods, *design.CHECK_SIZES
    kept(folder / "check.json", *words, flags=design.CHECKED_GAMES)


def checks(home: Path, seeds: Sequence[int]) -> Iterator[Job]:
    for seed in seeds:
        if seed in design.CHECKED_SEEDS:
            yield functools.partial(check, home / "arms" / str(seed) / "uniopsd")


def seed_list(text: str) -> list[int]:
    seeds = sorted({int(seed) for seed in text.split(",")})
    if not set(seeds) <= set(design.SEEDS):
        raise argparse.ArgumentTypeError(f"choose among the study's seeds, {list(design.SEEDS)}")
    return seeds


_NEEDS = {"audits": "settings", "checks": "arms"}  # An audit reads the checkpoints of these.


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--workdir", type=Path, default=Path("runs/study"))
    parser.add_argument("--jobs", type=int, default=2, help="runs at once")
    parser.add_argument("--seeds", type=seed_list, default=design.SEEDS, help="of arms and checks")
    options = parser.parse_args()
    home = options.workdir.resolve()
    jobs = {
        "settings": settings(home),
        "audits": audits(home),
        "rates": rates(home),
        "arms": arms(home, options.seeds),
        "checks": checks(home, options.seeds),
    }
    chosen = set(options.parts or jobs)
    if unknown := chosen - set(jobs):
        parser.error(f"There is no part {min(unknown)}. Choose among {', '.join(jobs)}.")
    chosen |= {earlier for part, earlier in _NEEDS.items() if part in chosen}
    for part in jobs:
        if part in chosen:
            run_all(jobs[part], options.jobs)
            figures.collect(home, part)
    page.rebuild()


if __name__ == "__main__":
    main()
