"""Rebuilds the tables and the plot of docs/results/study.md from docs/results/study.csv.

python -m benchmarks.study_page
"""

import csv
import math
import re
from pathlib import Path
from statistics import fmean, stdev

from matplotlib.figure import Figure
from scipy import optimize, stats

from uniopsd.report.intervals import over_seeds
from uniopsd.report.runs import grouped

DOCS = Path(__file__).parents[1] / "docs"
TABLE, PAGE, PLOT = DOCS / "results/study.csv", DOCS / "results/study.md", DOCS / "images/study.png"
COMPARISONS = ("uniopsd", "placebo"), ("uniopsd", "gigpo"), ("invvar", "gigpo"), ("gigpo", "grpo")

Runs = list[dict[str, str]]


def curve(run: dict[str, str]) -> dict[int, float]:
    return {int(x): 100 * float(y) for x, y in (pair.split(":") for pair in run["curve"].split())}


def measures(runs: Runs) -> list[list[float]]:
    """By seed: the mean over the evaluations after update 0, and the final success."""
    over_curve = [fmean(y for x, y in curve(run).items() if x) for run in runs]
    return [over_curve, [100 * float(run["final"]) for run in runs]]


def differences(first: Runs, second: Runs) -> list[list[float]]:
    assert [x["seed"] for x in first] == [x["seed"] for x in second]
    pairs = zip(measures(first), measures(second), strict=True)
    return [[x - y for x, y in zip(*pair, strict=True)] for pair in pairs]


def detectable(values: list[float]) -> float:
    """The true difference that a two-sided paired t test at 5% finds four times in five."""
    freedom = len(values) - 1
    shift = optimize.brentq(
        lambda x: stats.nct.sf(stats.t.isf(0.025, freedom), freedom, x) - 0.8, 0, 30
    )
    return shift * stdev(values) / math.sqrt(len(values))


def interval(values: list[float], sign: str = "") -> str:
    x = over_seeds(values)
    return f"{x.value:{sign}.1f} [{x.low:{sign}.1f}, {x.high:{sign}.1f}]".replace("-", "−")


def averaged(runs: Runs, column: str, scale: float = 1, digits: int = 2) -> str:
    values = [scale * float(run[column]) for run in runs if run[column]]
    return f"{fmean(values):.{digits}f}".replace("-", "−") if values else ""


def markdown(headings: str, rows: list[list[str]]) -> str:
    lines = [f"| {headings} |", "|---" * len(rows[0]) + "|"]
    return "\n".join(lines + [f"| {' | '.join(row)} |" for row in rows])


def read_parts() -> dict[str, dict[str, Runs]]:
    with TABLE.open() as stream:
        rows = sorted(csv.DictReader(stream), key=lambda x: (int(x["seed"]), float(x["rate"])))
    return {
        part[0]["part"]: {runs[0]["method"]: runs for runs in grouped(part, lambda x: x["method"])}
        for part in grouped(rows, lambda x: x["part"])
    }


def tables() -> dict[str, str]:
    main, rivals = (read_parts()[x] for x in ("alfworld", "household"))
    each = [
        [
            *(f"`{name}`", runs[0]["rate"], *map(interval, measures(runs))),
            *(averaged(runs, column, 100, 1) for column in ("coverage", "peer_coverage")),
            *(
                averaged(runs, x) if float(runs[0]["coverage"]) else ""
                for x in ("correlation", "mean_weight")
            ),
        ]
        for name, runs in main.items()
    ]
    paired = [
        [
            f"`{a}` − `{b}`",
            *(
                y
                for x in differences(main[a], main[b])
                for y in (interval(x, "+"), f"{detectable(x):.1f}")
            ),
        ]
        for a, b in COMPARISONS
    ]
    household = [
        [
            *(f"`{name}`", *map(interval, measures(runs))),
            interval(differences(runs, rivals["grpo"])[0], "+") if name != "grpo" else "",
        ]
        for name, runs in rivals.items()
    ]
    signals = (
        "Rows taught | Rows that a peer would teach | Correlation of the credits | Outcome weight"
    )
    return {
        "methods": markdown(f"Method | Rate | Curve | Held out | {signals}", each),
        "differences": markdown("Comparison | Curve | Detectable | Held out | Detectable", paired),
        "household": markdown("Method | Curve | Final | Curve, less `grpo`'s", household),
    }


def page() -> str:
    """The page, with each table between its two comments made anew."""
    text = PAGE.read_text()
    for name, table in tables().items():
        marked = f"<!-- {name} -->\n{table}\n<!-- end -->"
        text = re.sub(rf"<!-- {name} -->.*?<!-- end -->", lambda _, x=marked: x, text, flags=re.S)
    return text


def rebuild() -> None:
    PAGE.write_text(page())
    figure = Figure(figsize=(6, 3.5), layout="constrained")
    axes = figure.add_subplot(xlabel="Update", ylabel="Success on valid_seen (%)")
    for name, runs in read_parts()["alfworld"].items():
        points = {x: over_seeds([curve(run)[x] for run in runs]) for x in curve(runs[0])}
        means, lows, highs, _ = zip(*points.values(), strict=True)
        (line,) = axes.plot(list(points), means, label=name)
        axes.fill_between(list(points), lows, highs, color=line.get_color(), alpha=0.1, linewidth=0)
    axes.legend(loc="lower right")
    figure.savefig(PLOT, dpi=120)


if __name__ == "__main__":
    rebuild()
