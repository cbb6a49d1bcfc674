"""The learning curves and the controller's response."""

import io
import itertools
from collections.abc import Iterator, Sequence

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from uniopsd.config import freeze
from uniopsd.credit.equations import global_weight
from uniopsd.report.intervals import over_seeds
from uniopsd.report.runs import Arm, Study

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
_PANELS = {"eval/success": "Evaluation success (%)", "rollout/success": "Training success (%)"}
_MOST_BANDS = 6  # More would hide the lines.


def _curve(arm: Arm, key: str) -> np.ndarray:
    """Rows of update, mean, low and high in %, at the updates that all the arm's runs have."""
    series = [run.series(key) for run in arm.runs]
    updates = sorted(set(series[0]).intersection(*series))
    points = [(m, *over_seeds([100 * x[m] for x in series]).within(0, 100)[:3]) for m in updates]
    return np.reshape(points, (-1, 4)).T


def _draw_study(panels: Sequence[Axes], study: Study, styles: dict[str, dict]) -> None:
    banded = sum(len(arm.runs) > 1 for arm in study.arms) in range(1, _MOST_BANDS + 1)
    for axes, (key, name) in zip(panels, _PANELS.items(), strict=True):
        axes.set(xlabel="Update", ylabel=name)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
        for arm in study.arms:
            (updates, mean, low, high), style = _curve(arm, key), styles[arm.label()]
            marker = "o" if key == "eval/success" else ""
            axes.plot(updates, mean, marker=marker, markersize=2.5, linewidth=1.3, **style)
            if banded:
                axes.fill_between(updates, low, high, color=style["color"], alpha=0.1, linewidth=0)
    panels[0].set_title(study.title, loc="left")
    labels = [x.label() + f", n={len(x.runs)}" * x.finished for x in study.arms]
    title = "Mean of n seeds" + ", with 95% interval" * banded
    panels[-1].legend(
        panels[-1].lines,
        labels,
        title=title,
        alignment="left",
        loc="upper left",
        bbox_to_anchor=(1, 1),
    )


def curves(studies: Sequence[Study]) -> Figure:
    most = max(len(study.arms) for study in studies)
    figure = Figure(figsize=(11, max(3.4, 0.8 + 0.2 * most) * len(studies)), layout="constrained")
    grid = figure.subplots(len(studies), len(_PANELS), squeeze=False, sharey="row")
    looks = itertools.product(("-", "--", "-."), [f"C{i}" for i in range(10)])
    arms = {arm.label(): arm for study in studies for arm in study.arms}
    styles = {
        label: {"color": color, "linestyle": line if arm.finished else ":"}
        for (label, arm), (line, color) in zip(arms.items(), itertools.cycle(looks))
    }
    for panels, study in zip(grid, studies, strict=True):
        _draw_study(panels, study, styles)
    return figure


def controller(studies: Sequence[Study]) -> Figure:
    """The global weight's formula, and the points on it that the runs used."""
    runs = [run for study in studies for arm in study.arms for run in arm.runs]
    figure = Figure(figsize=(5.5, 3.4), layout="constrained")
    axes = figure.add_subplot(xlabel="Shrunken correlation", ylabel="Global outcome weight")
    correlation = np.linspace(0, 1, 401, dtype=np.float32)
    for u in sorted({0.25, 0.5, 0.75, *(run.config.credit.u for run in runs)}):
        weight = global_weight(correlation, freeze({"credit.u": u}).credit)
        axes.plot(correlation, weight, label=f"u = {u:g}")
    keys = "credit/rho_used", "credit/global_weight"
    lines = (line for run in runs for line in run.metrics if all(key in line for key in keys))
    if used := {tuple(round(line[key], 3) for key in keys) for line in lines}:
        axes.plot(
            *zip(*sorted(used), strict=True), "k.", markersize=3, label="updates of these runs"
        )
    axes.legend()
    return figure


def figure_files(studies: Sequence[Study]) -> Iterator[tuple[str, bytes]]:
    with matplotlib.rc_context(_STYLE):  # type: ignore[arg-type]
        for name, figure in (("curves", curves(studies)), ("controller", controller(studies))):
            for kind in ("png", "pdf"):
                figure.savefig(content := io.BytesIO(), format=kind, dpi=130)
                yield f"{name}.{kind}", content.getvalue()
