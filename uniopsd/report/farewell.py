"""How a run with `log.plot` ends: success before and after, its curve, and what to try next."""

import shlex
import sys

from matplotlib.figure import Figure

from uniopsd.report.gains import gains
from uniopsd.store.run_folder import RunFolder

_BAR_WIDTH = 50


def show_result(workdir: str, config_name: str | None) -> None:
    folder = RunFolder.find(workdir)
    metrics, figure = folder.metrics(), Figure(figsize=(6, 3.5), layout="constrained")
    axes = figure.add_subplot(xlabel="Update", ylabel="Success (%)", ylim=(0, 100))
    curves = {
        key: {line["update"]: 100 * line[key] for line in metrics if key in line}
        for key in ("rollout/success", "eval/success")
    }
    axes.plot(*zip(*curves["rollout/success"].items(), strict=True), c="0.75", label="training")
    axes.plot(*zip(*curves["eval/success"].items(), strict=True), "o-", label="held-out tasks")
    axes.legend(loc="lower right")
    figure.savefig(plot := folder.curve, dpi=150)

    lines, success = [""], curves["eval/success"]
    for update, percent in success.items():
        lines.append(
            f"update {update:4}  {percent:5.1f}%  {'#' * round(percent * _BAR_WIDTH / 100)}"
        )
    lines.append("")
    for split, gain in gains(folder).items():
        before, after, low, high = (100 * gain[x] for x in ("before", "after", "low", "high"))
        lines.append(
            f"Success on {gain['tasks']} {split} tasks: {before:.1f}% before, {after:.1f}% after. "
            f"The gain's 95% interval is {low:+.1f} to {high:+.1f} points."
        )
    run = shlex.quote(workdir)
    lines += [
        f"The curve is in {plot}.\n\nTry next (in a checkout, after `source .venv/bin/activate`):",
        f"  uniopsd report {run} --out=runs/report",
        f"  uniopsd evaluate --workdir={run} --step=best",
    ]
    if config_name:
        config = shlex.quote(config_name.partition(":")[0])
        lines += [f"  uniopsd train --config={config}:gigpo", f"  uniopsd play --config={config}"]
    print(*lines, "", sep="\n", file=sys.stderr)
