"""What a run gained between its first and its last evaluation, task by task."""

from uniopsd.report.outcomes import paired
from uniopsd.store.evaluations import Outcome
from uniopsd.store.run_folder import RunFolder


def gains(folder: RunFolder) -> dict[str, dict[str, float]]:
    """For each evaluated split: success before and after, and the gain's paired 95% interval."""
    settings, metrics = folder.config().eval, folder.metrics()
    first, last = int(metrics[0]["update"]), int(metrics[-1]["update"])
    found = {}
    for split in filter(None, (settings.split, settings.final_split)):
        before, after = (folder.read_outcomes(split, update) for update in (first, last))
        if last > first and len(tasks := [task for task in before if task in after]) > 1:
            x = paired(
                *([Outcome(task, won[task], None) for task in tasks] for won in (before, after))
            )
            rates = {"tasks": x["tasks"], "before": x["a"], "after": x["b"]}
            found[split] = rates | {"gain": x["difference"], "low": x["low"], "high": x["high"]}
    return found
