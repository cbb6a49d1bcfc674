"""Rebuilds the tables and the plot of docs/results/study.md from the CSV files beside it.

python -m benchmarks.study.page
"""

import math
import re
from collections.abc import Callable, Sequence
from statistics import fmean, stdev
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import optimize, stats

from benchmarks.study import design, figures
from uniopsd.evaluation.intervals import over_seeds

PAGE = figures.RESULTS / "study.md"
PLOT = figures.RESULTS.parent / "images/study.png"

Line = dict[str, str]
Table = list[list[str]]  # the headings, and then the rows


def number(value: float, form: str) -> str:
    return f"{value:{form}}".replace("-", "−")


def bracketed(value: float, low: float, high: float, form: str) -> str:
    return f"{number(value, form)} [{number(low, form)}, {number(high, form)}]"


def interval(values: Sequence[float], form: str) -> str:
    """The mean, with Student's 95% interval."""
    mean = over_seeds(values)
    return bracketed(mean.value, mean.low, mean.high, form)


def detectable(values: Sequence[float]) -> float:
    """The true difference that a two-sided paired t test at 5% finds four times in five."""
    freedom = len(values) - 1
    critical = stats.t.isf(0.025, freedom)
    shift = optimize.brentq(lambda shift: stats.nct.sf(critical, freedom, shift) - 0.8, 0, 30)
    return shift * stdev(values) / math.sqrt(len(values))


def runs(part: str, name: str) -> list[Line]:
    return [run for run in figures.read(figures.RUNS) if (run["part"], run["name"]) == (part, name)]


def points(run: Line) -> list[float]:
    """The success of each update's episodes, in percent."""
    return [100 * float(point) for point in run["curve"].split()]


def curve(run: Line) -> float:
    """The first update's episodes are played before any learning, and are left out."""
    return fmean(points(run)[1:])


def held_out(run: Line) -> float:
    return 100 * float(run["end"])


def audited(rows: str, figure: str, part: str) -> list[Line]:
    """One figure of each audit."""
    lines = [line for line in figures.read(figures.AUDITS) if line["part"] == part]
    return [line for line in lines if (line["rows"], line["figure"]) == (rows, figure)]


def by_seed(lines: Sequence[Line]) -> list[float]:
    """Each seed's mean. A run's two audits are not independent, so they count as one."""
    values: dict[str, list[float]] = {}
    for line in lines:
        values.setdefault(line["seed"], []).append(float(line["value"]))
    return [fmean(of_seed) for of_seed in values.values()]


def audit_table(columns: dict[str, tuple[str, str, str]], part: str) -> Table:
    """A row for each audit, and one for their mean. A column is its rows, figure and format."""
    by_column = []
    for rows, figure, form in columns.values():
        lines = audited(rows, figure, part)
        cells = [
            bracketed(*(float(line[end]) for end in ("value", "low", "high")), form)
            for line in lines
        ]
        by_column.append([*cells, f"**{interval(by_seed(lines), form)}**"])
    names = [f"Seed {line['seed']}, update {line['step']}" for line in audited("all", "rows", part)]
    return [["Audit", *columns], *map(list, zip([*names, "**Mean**"], *by_column, strict=True))]


def checks_table() -> Table:
    columns = {
        "Hindsight − placebo, on rows with both": ("both", "hindsight - placebo", "+.2f"),
        "On all rows": ("all", "hindsight - placebo", "+.2f"),
        "Best outcome weight": ("all", "hindsight mixing weight", ".2f"),
        "Its gain": ("all", "hindsight mixing gain", "+.3f"),
        "`peer_ratio` − `gigpo`": ("all", "peer_ratio - gigpo", "+.2f"),
    }
    return audit_table(columns, "checks")


def arms_table() -> Table:
    table = [["Arm", "Curve", "Held out", "Rows taught", "Global weight", "Mean outcome weight"]]
    for arm in design.ARMS:
        seeds = runs("arms", arm)
        row = [f"`{arm}`"]
        row += [interval(list(map(measure, seeds)), ".1f") for measure in (curve, held_out)]
        row.append(f"{100 * fmean(float(run['taught']) for run in seeds):.0f}")
        for column in ("global_weight", "mean_weight"):
            weights = [float(run[column]) for run in seeds if run[column] and float(run["taught"])]
            row.append(f"{fmean(weights):.3f}" if weights else "")
        table.append(row)
    starts = [100 * float(run["start"]) for run in runs("arms", "gigpo")]
    return [*table, ["The warm starts", "", interval(starts, ".1f"), "", "", ""]]


def paired(first: str, second: str, measure: Callable[[Line], Any]) -> list[Any]:
    """The first arm's measure less the second's, for each seed."""
    pairs = zip(runs("arms", first), runs("arms", second), strict=True)
    return [np.subtract(measure(one), measure(other)) for one, other in pairs]


def differences_table() -> Table:
    table = [["Comparison", "Curve", "Detectable", "Held out", "Detectable"]]
    for first, second in design.COMPARISONS:
        row = [f"`{first}` − `{second}`"]
        for measure in (curve, held_out):
            gains = paired(first, second, measure)
            row += [interval(gains, "+.1f"), f"{detectable(gains):.1f}"]
        table.append(row)
    return table


_TABLES = {
    "checks": checks_table,
    "arms": arms_table,
    "differences": differences_table,
}


def markdown(table: Table) -> str:
    headings, *rows = (f"| {' | '.join(row)} |" for row in table)
    return "\n".join([headings, "|---" * len(table[0]) + "|", *rows])


def page() -> str:
    """The page, with each table between its two comments made anew."""

    def remade(marked: re.Match[str]) -> str:
        name = marked[1]
        return f"<!-- {name} -->\n{markdown(_TABLES[name]())}\n<!-- end -->"

    return re.sub(r"<!-- (\w+) -->.*?<!-- end -->", remade, PAGE.read_text(), flags=re.S)


def plot() -> Figure:
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    levels, gaps = figure.subplots(1, 2)
    levels.set(xlabel="Update", ylabel="Success on fresh training tasks (%)")
    gaps.set(xlabel="Update", ylabel="Less gigpo's, with 95% intervals")
    for arm in design.ARMS:
        means = np.mean([points(run) for run in runs("arms", arm)], 0)
        updates = range(1, len(means) + 1)
        (line,) = levels.plot(updates, means, label=arm)
        by_update = np.transpose(paired(arm, "gigpo", points)).tolist()
        middles, lows, highs, _ = zip(*map(over_seeds, by_update), strict=True)
        gaps.plot(updates, middles, color=line.get_color())
        gaps.fill_between(updates, lows, highs, color=line.get_color(), alpha=0.1, linewidth=0)
    figure.legend(loc="outside upper center", ncols=len(design.ARMS), frameon=False)
    return figure


def rebuild() -> None:
    PAGE.write_text(page())
    plot().savefig(PLOT, dpi=100)


if __name__ == "__main__":
    rebuild()
