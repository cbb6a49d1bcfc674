"""The learning curves, the curves that tell how training went, and the controller's response."""

import io
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from uniopsd.config import CreditConfig
from uniopsd.credit.equations import global_weight
from uniopsd.evaluation.intervals import over_seeds
from uniopsd.store.outcomes import metric_key
from uniopsd.tools.report.runs import Arm, Run, Study

_STYLE = {
    "text.parse_math": False,  # A `$` in a name is text.
    "text.usetex": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.color": "0.92",
    "legend.frameon": False,
    "pdf.fonttype": 42,
}
_MOST_BANDS = 6  # More would hide the lines.

Series = dict[int, float]  # by update
Styles = dict[str, dict[str, Any]]  # by an arm's label


class Panel(NamedTuple):
    label: str
    series: Callable[[Run], Series]
    percent: bool = False
    marked: bool = False  # with a dot at each point


def _logged(key: str) -> Callable[[Run], Series]:
    return lambda run: run.series(key)


def _response_length(run: Run) -> Series:
    rows = run.series("rollout/rows")
    tokens = run.series("rollout/response_tokens")
    return {update: tokens[update] / rows[update] for update in tokens if rows.get(update)}


_TRAINING_PANELS = (
    Panel("Reward of an episode", _logged("rollout/return")),
    Panel("Entropy (nats a token)", _logged("loss/entropy")),
    Panel("KL to the starting policy", _logged("loss/kl")),
    Panel("Response length (tokens)", _response_length),
    Panel("Responses cut off (%)", _logged("rollout/cut_off"), percent=True),
    Panel("Gradient norm", _logged("optim/grad_norm")),
)


def _score_panels(study: Study) -> list[Panel]:
    percent = study.metric == "success"
    name = "success (%)" if percent else study.metric
    key = metric_key(study.metric)
    return [
        Panel(f"Evaluation {name}", _logged(f"eval/{key}"), percent, marked=True),
        Panel(f"Training {name}", _logged(f"rollout/{key}"), percent),
    ]


def _curve(arm: Arm, panel: Panel) -> np.ndarray:
    """Rows of update, mean, low and high, at the updates that all the arm's runs have."""
    by_run = [panel.series(run) for run in arm.runs]
    points = []
    for update in sorted(set(by_run[0]).intersection(*by_run)):
        values = [series[update] for series in by_run]
        if panel.percent:
            mean = over_seeds([100 * value for value in values]).within(0, 100)
        else:
            mean = over_seeds(values)
        points.append((update, mean.value, mean.low, mean.high))
    return np.reshape(points, (-1, 4)).T


def _has_bands(study: Study) -> bool:
    return 1 <= sum(len(arm.runs) > 1 for arm in study.arms) <= _MOST_BANDS


def _draw_panel(axes: Axes, panel: Panel, study: Study, styles: Styles) -> None:
    axes.set(xlabel="Update", ylabel=panel.label)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    for arm in study.arms:
        updates, mean, low, high = _curve(arm, panel)
        style = styles[arm.label()]
        marker = "o" if panel.marked or len(updates) == 1 else ""
        axes.plot(updates, mean, marker=marker, markersize=2.5, linewidth=1.3, **style)
        if _has_bands(study):
            axes.fill_between(updates, low, high, color=style["color"], alpha=0.1, linewidth=0)
    if not any(panel.series(run) for run in study.runs):
        axes.text(0.5, 0.5, "Not logged", color="0.5", ha="center", transform=axes.transAxes)


def _draw_study(grid: np.ndarray, panels: Sequence[Panel], study: Study, styles: Styles) -> None:
    """Fills a grid of axes [row, column], with the legend beside its first row."""
    for axes, panel in zip(grid.flat, panels, strict=True):
        _draw_panel(axes, panel, study, styles)
    grid[0, 0].set_title(study.title, loc="left")
    labels = [
        f"{arm.label()}, n={len(arm.runs)}" if arm.finished else arm.label() for arm in study.arms
    ]
    grid[0, -1].legend(
        grid[0, -1].lines,
        labels,
        title="Mean of n seeds, with 95% interval" if _has_bands(study) else "Mean of n seeds",
        alignment="left",
        loc="upper left",
        bbox_to_anchor=(1, 1),
    )


def _styles(studies: Sequence[Study]) -> Styles:
    """An arm looks the same in every figure."""
    looks = itertools.product(("-", "--", "-."), [f"C{number}" for number in range(10)])
    arms = {arm.label(): arm for study in studies for arm in study.arms}
    return {
        label: {"color": color, "linestyle": line if arm.finished else ":"}
        for (label, arm), (line, color) in zip(arms.items(), itertools.cycle(looks))
    }


def _row_height(studies: Sequence[Study], least: float) -> float:
    """In inches, with room for the longest legend."""
    return max(least, 0.8 + 0.2 * max(len(study.arms) for study in studies))


def curves(studies: Sequence[Study]) -> Figure:
    """Each study's metric, in evaluation and in training."""
    figure = Figure(figsize=(11, _row_height(studies, 3.4) * len(studies)), layout="constrained")
    grid = figure.subplots(len(studies), 2, squeeze=False, sharey="row")
    styles = _styles(studies)
    for row, study in enumerate(studies):
        _draw_study(grid[row : row + 1], _score_panels(study), study, styles)
    return figure


def training_curves(studies: Sequence[Study]) -> Figure:
    """What to look at when a run does not learn."""
    columns = 3
    rows = math.ceil(len(_TRAINING_PANELS) / columns)
    height = _row_height(studies, 2.6) * rows * len(studies)
    figure = Figure(figsize=(13, height), layout="constrained")
    grid = figure.subplots(rows * len(studies), columns, squeeze=False)
    styles = _styles(studies)
    for number, study in enumerate(studies):
        _draw_study(grid[rows * number : rows * (number + 1)], _TRAINING_PANELS, study, styles)
    return figure


def controller(studies: Sequence[Study]) -> Figure:
    """The global weight's formula, and the points on it that the runs used."""
    runs = [run for study in studies for run in study.runs]
    figure = Figure(figsize=(5.5, 3.4), layout="constrained")
    axes = figure.add_subplot(xlabel="Shrunken correlation", ylabel="Global outcome weight")
    correlation = np.linspace(0, 1, 401, dtype=np.float32)
    for u in sorted({0.25, 0.5, 0.75, *(run.config.credit.u for run in runs)}):
        weight = global_weight(correlation, CreditConfig(u=u))
        axes.plot(correlation, weight, label=f"u = {u:g}")
    keys = "credit/rho_used", "credit/global_weight"
    lines = (line for run in runs for line in run.metrics if all(key in line for key in keys))
    if used := {tuple(round(line[key], 3) for key in keys) for line in lines}:
        axes.plot(
            *zip(*sorted(used), strict=True), "k.", markersize=3, label="updates of these runs"
        )
    axes.legend()
    return figure


def figure_files(studies: Sequence[Study], everything: bool) -> Iterator[tuple[str, bytes]]:
    drawings = {"curves": curves, "training": training_curves}
    if everything:
        drawings["controller"] = controller
    with matplotlib.rc_context(_STYLE):  # type: ignore[arg-type]
        for name, draw in drawings.items():
            figure = draw(studies)
            for kind in ("png", "pdf") if everything or name == "curves" else ("png",):
                content = io.BytesIO()
                figure.savefig(content, format=kind, dpi=130)
                yield f"{name}.{kind}", content.getvalue()
