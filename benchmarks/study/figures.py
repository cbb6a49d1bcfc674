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


def _run_line(part: str, name: str, folder: Path) -> Line:
    run = uniopsd.read_run(folder)
    line = {"part": part, "name": name, "seed": run.config.seed}
    line["rate"] = run.config.optim.learning_rate
    for column, file in (("start", folder.parent / "start.json"), ("end", folder / "end.json")):
        line[column] = round(_read(file)["success"], 4) if file.exists() else ""
    for metric in _AVERAGED:
        values = run.series(f"credit/{metric}").values()
        line[metric] = round(fmean(values), 4) if values else ""
    line["seconds"] = round(sum(run.series("time/update").values()))
    line["curve"] = " ".join(f"{value:.4f}" for value in run.series("rollout/success").values())
    return line


def _run_lines(home: Path) -> Iterator[Line]:
    for trial in design.TRIALS:
        yield _run_line("settings", trial.name, home / "settings" / trial.name)
    for arm in design.TUNED_ARMS:
        for rate in design.RATES:
            yield _run_line("rates", arm, home / "rates" / f"{arm}-{rate}")
    for arm in design.ARMS:
        for seed in design.SEEDS:
            yield _run_line("arms", arm, home / "arms" / str(seed) / arm)


def _intervals(audit: Line) -> dict[str, Line]:
    """Each figure of one population of rows, by a name of its own."""
    found = audit["correlations"] | audit["differences"] | audit["methods"]
    for signal, mixture in audit["mixing"].items():
        found |= {f"{signal} mixing {name}": interval for name, interval in mixture.items()}
    counts = {name: {"value": audit[name]} for name in ("rows", "reliability")}
    return found | counts


def _audit_lines(home: Path) -> Iterator[Line]:
    for step in design.AUDITED_STEPS:
        for trial in design.AUDITED:
            audit = _read(home / "settings" / trial.name / f"rules-{step}.json")
            for rows, figures in (("both", audit), ("all", audit["all_rows"])):
                for name, interval in _intervals(figures).items():
                    numbers = {key: round(value, 4) for key, value in interval.items()}
                    yield {"seed": trial.seed, "step": step, "rows": rows, "figure": name} | numbers


def _write(path: Path, lines: list[Line]) -> None:
    with path.open("w", newline="") as stream:
        writer = csv.DictWriter(stream, list(lines[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(lines)


def collect(home: Path) -> None:
    _write(RUNS, list(_run_lines(home)))
    _write(AUDITS, list(_audit_lines(home)))


def read(path: Path) -> list[dict[str, str]]:
    with path.open(newline="") as stream:
        return list(csv.DictReader(stream))
