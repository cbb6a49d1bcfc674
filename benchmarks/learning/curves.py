"""Plots the success of runs that differ in their seed, for docs/results/learning.md.

python -m benchmarks.learning.curves docs/images/smol.png RUN...
"""

import sys
from pathlib import PurePath

from matplotlib.figure import Figure

from uniopsd.evaluation.intervals import over_episodes
from uniopsd.tools.report.runs import find_runs


def main(out: str, *paths: str) -> None:
    figure, runs = Figure(figsize=(6.4, 2.8), layout="constrained"), find_runs(paths, print)
    episodes = runs[0].series("eval/episodes")[0]
    title = (
        f"{PurePath(runs[0].config.model.name).name} on {episodes} held-out games (95% intervals)"
    )
    axes = figure.add_subplot(xlabel="Update", ylabel="Success (%)", ylim=(0, 75))
    axes.set_title(title, fontsize=10)
    for run in runs:
        points = {x: over_episodes(y, episodes) for x, y in run.series("eval/success").items()}
        values = [100 * x.value for x in points.values()]
        errors = [[100 * abs(x[side] - x.value) for x in points.values()] for side in (1, 2)]
        bars = axes.errorbar(
            list(points), values, errors, marker="o", capsize=3, label=f"seed {run.config.seed}"
        )
        training = run.series("rollout/success")
        axes.plot(
            list(training), [100 * x for x in training.values()], c=bars[0].get_color(), alpha=0.2
        )
    axes.set_xticks(list(points))
    axes.legend(loc="lower right", title="Faint: training", ncols=len(runs))
    figure.savefig(out, dpi=110)


if __name__ == "__main__":
    main(*sys.argv[1:])
