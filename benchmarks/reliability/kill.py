"""Kills `train` at 20 random moments, and compares what the runs become with unbroken ones."""

import collections
import functools
import json
import random
import signal
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil

from tests import faults

KILLS_PER_RUN = 5
# So many updates that the run is still going when its moment comes. It ends soon after the last.
SETTING = {"num_updates": 999, "checkpoint__every": 1, "checkpoint__keep": 1}
RUNS = [*faults.VARIANTS.values(), {"rollout__workers": 1, "checkpoint__every": 2}]


def kill_once(workdir, setting, chance):
    """Kills while it starts, or in a random part of its third new update. Returns what it hit."""
    before, started = faults.logged_updates(workdir), time.monotonic()
    process = faults.start("train", *faults.tiny_flags(workdir, **setting))
    pause = 3.0
    if chance.random() < 0.8:  # Else most would hit the start, which outlasts all the updates.
        for update in range(max(before, 0) + 1, max(before, 0) + 3):
            faults.wait_until(lambda: faults.logged_updates(workdir) >= update)  # noqa: B023
            pause, started = time.monotonic() - started, time.monotonic()
    time.sleep(chance.uniform(0, pause))
    workers = psutil.Process(process.pid).children()
    process.kill()
    assert faults.finish(process) == -signal.SIGKILL, "the run ended before it was killed"
    faults.wait_until(lambda: not any(map(faults.alive, workers)), seconds=20)
    if any(workdir.glob("checkpoints/*.*")):
        return "saving"
    return "training" if faults.logged_updates(workdir) > max(before, 0) else "starting"


def trial(scratch, number):
    """What each kill of one run hit, and whether the run then ended as an unbroken one does."""
    broken, unbroken = scratch / f"broken{number}", scratch / f"unbroken{number}"
    setting, chance = SETTING | RUNS[number], random.Random(number)
    moments = [kill_once(broken, setting, chance) for _ in range(KILLS_PER_RUN)]
    setting["num_updates"] = faults.logged_updates(broken) + 2
    ends = [faults.start("train", *faults.tiny_flags(x, **setting)) for x in (broken, unbroken)]
    assert [faults.finish(process) for process in ends] == [0, 0]
    same = faults.outcome(broken) == faults.outcome(unbroken)
    print(setting, moments, "identical" if same else "DIFFERENT", flush=True)
    return moments, same


def main(scratch):
    with ThreadPoolExecutor(len(RUNS)) as threads:
        trials = list(threads.map(functools.partial(trial, scratch), range(len(RUNS))))
    moments = collections.Counter(moment for hits, _ in trials for moment in hits)
    survived = sum(len(hits) for hits, same in trials if same)
    print(json.dumps({"kills": moments.total(), "identical": survived, "moments": moments}))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
