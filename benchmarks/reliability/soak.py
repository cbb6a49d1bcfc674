"""Watches a trainer's memory, open files and checkpoints from outside, over 300 tiny updates."""

import collections
import contextlib
import json
import statistics
import tempfile
import time
from pathlib import Path

import psutil

from tests import faults

UPDATES, WINDOW = 300, 50
SETTING = {"num_updates": UPDATES, "checkpoint__every": 5, "eval__every": 5, "rollout__workers": 1}


def reading(trainer, workdir):
    return {
        "trainer_mb": trainer.memory_info().rss / 1e6,
        "worker_mb": sum(worker.memory_info().rss for worker in trainer.children()) / 1e6,
        "open_files": trainer.num_fds(),
        "threads": trainer.num_threads(),
        "checkpoints": len(faults.kept(workdir)),
    }


def main(workdir):
    process = faults.start("train", *faults.tiny_flags(workdir, **SETTING))
    trainer, windows = psutil.Process(process.pid), collections.defaultdict(list)
    while process.is_alive():
        with contextlib.suppress(psutil.Error):
            if 0 < (update := faults.logged_updates(workdir)) < UPDATES:
                windows[update // WINDOW].append(reading(trainer, workdir))
        time.sleep(0.5)
    assert process.exitcode == 0
    medians = {
        key: [round(statistics.median(x[key] for x in window)) for window in windows.values()]
        for key in windows[0][0]
    }
    success = {x["update"]: x.get("eval/success", -1) for x in faults.untimed_metrics(workdir)}
    best, kept = max(success, key=success.get), sorted(map(int, faults.kept(workdir)))
    assert best in kept
    print(json.dumps({f"median_per_{WINDOW}_updates": medians, "best": best, "kept": kept}))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder) / "run")
