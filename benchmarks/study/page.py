"""Rebuilds the tables and the plot of docs/results/study.md from docs/results/study.csv.

python -m benchmarks.study.page
"""

import csv
import math
import re
from operator import itemgetter
from pathlib import Path
from statistics import fmean, stdev

import numpy as np
from matplotlib.figure import Figure
from scipy import optimize, stats

from uniopsd.report.intervals import over_seeds
from uniopsd.report.runs import grouped

DOCS = Path(__file__).parents[2] / "docs"
TABLE = DOCS / "results/study.csv"
PAGE = DOCS / "results/study.md"
PLOT = DOCS / "images/study.png"
COMPARISONS = ("uniopsd", "placebo"), ("uniopsd", "gigpo"), ("invvar", "gigpo"), ("gigpo", "grpo")

Runs = list[dict[str, str]]


def curve(run: dict[str, str]) -> dict[int, float]:
    """A run's success in percent, by update."""
    points = (point.split(":") for point in run["curve"].split())
    return {int(update): 100 * float(success) for update, success in points}


def measures(runs: Runs) -> list[list[float]]:
    """By seed: the mean over the evaluations after update 0, and the final success."""
    over_curve = [fmean(value for update, value in curve(run).items() if update) for run in runs]
    return [over_curve, [100 * float(run["final"]) for run in runs]]


def differences(first: Runs, second: Runs) -> list[list[float]]:
    """Each measure of the first method less the second's, by seed."""
    assert [run["seed"] for run in first] == [run["seed"] for run in second]
    return np.subtract(measures(first), measures(second)).tolist()


def detectable(values: list[float]) -> float:
    """The true difference that a two-sided paired t test at 5% finds four times in five."""
    freedom = len(values) - 1
    shift = optimize.brentq(
        lambda x: stats.nct.sf(stats.t.isf(0.025, freedom), freedom, x) - 0.8, 0, 30
    )
    return shift * stdev(values) / math.sqrt(len(values))


def interval(values: list[float], sign: str = "") -> str:
    mean = over_seeds(values)
    return f"{mean.value:{sign}.1f} [{mean.low:{sign}.1f}, {mean.high:{sign}.1f}]".replace("-", "−")


def averaged(runs: Runs, column: str, scale: float = 1, digits: int = 2) -> str:
    values = [scale * float(run[column]) for run in runs if run[column]]
    return f"{fmean(values):.{digits}f}".replace("-", "−") if values else ""


def markdown(headings: str, rows: list[list[str]]) -> str:
    lines = [f"| {headings} |", "|---" * len(rows[0]) + "|"]
    return "\n".join(lines + [f"| {' | '.join(row)} |" for row in rows])


def read_parts() -> dict[str, dict[str, Runs]]:
    with TABLE.open() as stream:
        rows = sorted(
            csv.DictReader(stream), key=lambda row: (int(row["seed"]), float(row["rate"]))
        )
    return {
        part[0]["part"]: {runs[0]["method"]: runs for runs in grouped(part, itemgetter("method"))}
        for part in grouped(rows, itemgetter("part"))
    }


def method_row(name: str, runs: Runs) -> list[str]:
    row = [f"`{name}`", runs[0]["rate"], *map(interval, measures(runs))]
    row += [averaged(runs, column, 100, 1) for column in ("coverage", "peer_coverage")]
    has_teacher = float(runs[0]["coverage"]) > 0
    for column in ("correlation", "mean_weight"):
        row.append(averaged(runs, column) if has_teacher else "")
    return row


def comparison_row(first: str, second: str, by_method: dict[str, Runs]) -> list[str]:
    row = [f"`{first}` − `{second}`"]
    for by_seed in differences(by_method[first], by_method[second]):
        row += [interval(by_seed, "+"), f"{detectable(by_seed):.1f}"]
    return row


def household_row(name: str, by_method: dict[str, Runs]) -> list[str]:
    over_curve, _ = differences(by_method[name], by_method["grpo"])
    against_grpo = "" if name == "grpo" else interval(over_curve, "+")
    return [f"`{name}`", *map(interval, measures(by_method[name])), against_grpo]


def tables() -> dict[str, str]:
    parts = read_parts()
    each = [method_row(name, runs) for name, runs in parts["alfworld"].items()]
    paired = [comparison_row(*pair, parts["alfworld"]) for pair in COMPARISONS]
    household = [household_row(name, parts["household"]) for name in parts["household"]]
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
        points = {
            update: over_seeds([curve(run)[update] for run in runs]) for update in curve(runs[0])
        }
        means, lows, highs, _ = zip(*points.values(), strict=True)
        (line,) = axes.plot(list(points), means, label=name)
        axes.fill_between(list(points), lows, highs, color=line.get_color(), alpha=0.1, linewidth=0)
    axes.legend(loc="lower right")
    figure.savefig(PLOT, dpi=120)


if __name__ == "__main__":
    rebuild()
