"""What a run gained between its first and its last evaluation, task by task."""

import statistics

from uniopsd.report.intervals import over_seeds
from uniopsd.store.run_folder import RunFolder


def gains(folder: RunFolder) -> dict[str, dict[str, float]]:
    """For each evaluated split: success before and after, and the gain's paired 95% interval."""
    settings, last = folder.config().eval, int(folder.metrics()[-1]["update"])
    found = {}
    for split in filter(None, (settings.split, settings.final_split)):
        before, after = (folder.read_outcomes(split, update) for update in (0, last))
        if last and len(tasks := [task for task in before if task in after]) > 1:
            gain = over_seeds([after[task] - before[task] for task in tasks]).within(-1, 1)
            found[split] = {
                "tasks": len(tasks),
                "before": statistics.fmean(before[task] for task in tasks),
                "after": statistics.fmean(after[task] for task in tasks),
                "gain": gain.value,
                "low": gain.low,
                "high": gain.high,
            }
    return found
