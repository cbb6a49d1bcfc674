"""Takes the figures that the study's page needs from its runs, and keeps them in docs/results."""

import csv
import json
from collections.abc import Iterator
from pathlib import Path
from statistics import fmean
from typing import Any

import uniopsd
from benchmarks.study import design

RESULTS = Path(__file__).parents[2] / "docs/results"
RUNS = RESULTS / "study.csv"
AUDITS = RESULTS / "study-audits.csv"

Line = dict[str, Any]

_AVERAGED = "correlation", "disagreement", "taught", "global_weight", "mean_weight"


def _read(path: Path) -> Any:
    return json.loads(path.read_text())


def _run_line(name: str, folder: Path) -> Line:
    run = uniopsd.read_run(folder)
    line = {"name": name, "seed": run.config.seed}
    line["rate"] = run.config.optim.learning_rate
    for column, file in (("start", folder.parent / "start.json"), ("end", folder / "end.json")):
        line[column] = round(_read(file)["success"], 4) if file.exists() else ""
    for metric in _AVERAGED:
        values = run.series(f"credit/{metric}").values()
        line[metric] = round(fmean(values), 4) if values else ""
    line["seconds"] = round(sum(run.series("time/update").values()))
    line["curve"] = " ".join(f"{value:.4f}" for value in run.series("rollout/success").values())
    return line


def _settings(home: Path) -> Iterator[Line]:
    for trial in design.TRIALS:
        yield _run_line(trial.name, home / "settings" / trial.name)


def _rates(home: Path) -> Iterator[Line]:
    for arm in design.TUNED_ARMS:
        for rate in design.RATES:
            yield _run_line(arm, home / "rates" / f"{arm}-{rate}")


def _arms(home: Path) -> Iterator[Line]:
    for seed in design.SEEDS:
        folders = {arm: home / "arms" / str(seed) / arm for arm in design.ARMS}
        if all((folder / "end.json").exists() for folder in folders.values()):
            yield from (_run_line(arm, folder) for arm, folder in folders.items())


def _intervals(audit: Line) -> dict[str, Line]:
    """Each figure of one population of rows, by a name of its own."""
    found = audit["correlations"] | audit["differences"] | audit["methods"]
    ours_less_gigpo = f"{design.OURS} - gigpo"  # A difference is named in the order of --methods.
    if ours_less_gigpo in audit["method_differences"]:
        found["peer_ratio - gigpo"] = audit["method_differences"][ours_less_gigpo]
    for signal, mixture in audit["mixing"].items():
        found |= {f"{signal} mixing {name}": interval for name, interval in mixture.items()}
    counts = {name: {"value": audit[name]} for name in ("rows", "reliability")}
    return found | counts


def _audit_lines(file: Path, seed: int, step: int) -> Iterator[Line]:
    audit = _read(file)
    for rows, figures in (("both", audit), ("all", audit["all_rows"])):
        for name, interval in _intervals(figures).items():
            numbers = {key: round(value, 4) for key, value in interval.items()}
            yield {"seed": seed, "step": step, "rows": rows, "figure": name} | numbers


def _audits(home: Path) -> Iterator[Line]:
    for step in design.AUDITED_STEPS:
        for trial in design.AUDITED:
            file = home / "settings" / trial.name / f"rules-{step}.json"
            yield from _audit_lines(file, trial.seed, step)


def _checks(home: Path) -> Iterator[Line]:
    for seed in design.CHECKED_SEEDS:
        file = home / f"arms/{seed}/uniopsd/check.json"
        if file.exists():
            yield from _audit_lines(file, seed, 0)


_PARTS = {
    "settings": (RUNS, _settings),
    "audits": (AUDITS, _audits),
    "rates": (RUNS, _rates),
    "arms": (RUNS, _arms),
    "checks": (AUDITS, _checks),
}


def read(path: Path) -> list[dict[str, str]]:
    with path.open(newline="") as stream:
        return list(csv.DictReader(stream))


def collect(home: Path, part: str) -> None:
    """Replaces one part's lines for the seeds that have finished in `home`, and keeps the rest."""
    path, lines_of = _PARTS[part]
    fresh = [{"part": part} | line for line in lines_of(home)]
    replaced = {(part, str(line["seed"])) for line in fresh}
    lines = [line for line in read(path) if (line["part"], line["seed"]) not in replaced] + fresh
    with path.open("w", newline="") as stream:
        writer = csv.DictWriter(stream, list(lines[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(lines)
