"""Tiny runs to break, processes to break them in, and what a run must give all the same."""

import contextlib
import multiprocessing
import os
import pkgutil
import signal
import sys
import time

import numpy as np
import psutil
import pytest
import tensorstore

from tests import lottery
from tests.runs import read_lines, small_config, small_flags
from uniopsd import cli

# A pass over the ten tasks ends inside update 3, and with update 5. An update takes two steps.
TINY = {
    "env__id": lottery.ID,
    "env__max_turns": 3,
    "num_updates": 6,
    "optim__minibatch_rows": 32,
    "checkpoint__every": 2,
    "eval__every": 3,
    "eval__episodes": 10,
}
# 15 episodes and 30 rows, which four or eight devices cannot share evenly, in one step an update.
UNEVEN = {
    "env__max_turns": 2,
    "rollout__tasks": 3,
    "rollout__group_size": 5,
    "optim__minibatch_rows": 64,
    "num_updates": 2,
    "checkpoint__every": 1,
    "eval__every": 0,
}
VARIANTS = {
    "full": {},
    "lora": {"model__lora_rank": 4},
    "stepopsd": {"method": "stepopsd"},
}


def _settings(overrides):
    """A stale teacher is renewed within the run."""
    renewal = {"teacher__refresh_every": 3} if overrides.get("method") == "stepopsd" else {}
    return TINY | renewal | overrides


def tiny_config(**overrides):
    return small_config(**_settings(overrides))


def tiny_flags(workdir, **overrides):
    return [*small_flags(**_settings(overrides)), f"--workdir={workdir}"]


def stored(workdir, step, name="weights"):
    """One set of a checkpoint as NumPy arrays, read without the trainer's code."""
    base = {"driver": "ocdbt", "base": f"file://{workdir}/checkpoints/{step}/{name}/"}
    keys = (key.decode() for key in tensorstore.KvStore.open(base).result().list().result())
    names = [key.removesuffix("/.zarray") for key in keys if key.endswith("/.zarray")]
    specs = {x: {"driver": "zarr", "kvstore": base | {"path": x}} for x in names}
    return {x: tensorstore.open(spec).result().read().result() for x, spec in specs.items()}


def untimed_metrics(workdir):
    lines = read_lines(workdir / "metrics.jsonl")
    return [{k: x for k, x in line.items() if not k.startswith("time/")} for line in lines]


def kept(workdir):
    return sorted(path.name for path in (workdir / "checkpoints").iterdir())


def outcome(workdir):
    """A run's metrics, rows and last checkpoint, in a form that compares bit for bit."""
    metrics = untimed_metrics(workdir)
    last = workdir / "checkpoints" / str(metrics[-1]["update"])
    sets = [x.name for x in last.iterdir() if x.is_dir() and x.name != "manifest"]
    return {
        "metrics": metrics,
        "rows": {path.name: path.read_text() for path in (workdir / "rows").iterdir()},
        "manifest": (last / "manifest/metadata").read_text(),
        "arrays": {
            (name, key): x.tobytes()
            for name in sets
            for key, x in stored(workdir, last.name, name).items()
        },
    }


def assert_close(workdir, expected, update):
    """The same episodes, and advantages and gradients within float32 error."""
    file = f"rows/{update:06}.jsonl"
    rows = read_lines(expected / file)
    assert any(row["hindsight_credit"] for row in rows)
    for ours, theirs in zip(read_lines(workdir / file), rows, strict=True):
        for key, value in theirs.items():
            exact = not key.endswith(("gaps", "logprobs", "advantages", "_credit", "_weight"))
            assert ours[key] == (value if exact else pytest.approx(value, rel=1e-3, abs=2e-4)), key
    # After one step, Adam's first moment is a tenth of the gradient.
    ours, theirs = (stored(x, update, "first_moment") for x in (workdir, expected))
    largest = max(np.abs(x).max() for x in theirs.values())
    assert largest > 0 and ours.keys() == theirs.keys()
    for name, moment in theirs.items():
        np.testing.assert_allclose(ours[name], moment, rtol=0, atol=2e-4 * largest, err_msg=name)
    norms = (untimed_metrics(x)[update]["optim/grad_norm"] for x in (workdir, expected))
    assert next(norms) == pytest.approx(next(norms), rel=2e-4)


def _die_in(function, call):
    """Makes this process kill itself on entering `function` for the `call`-th time."""
    owner, _, name = function.rpartition(".")
    owner = pkgutil.resolve_name(owner)
    original, calls = getattr(owner, name), iter(range(1, 10**9))

    def trapped(*arguments, **options):
        if next(calls) == call:
            os.kill(os.getpid(), signal.SIGKILL)
        return original(*arguments, **options)

    setattr(owner, name, trapped)


def _main(arguments, variables, trap, log):
    os.environ.clear()
    os.environ.update(variables)
    with open(log or os.devnull, "a") as stream:
        os.dup2(stream.fileno(), 1), os.dup2(stream.fileno(), 2)
    if trap:
        _die_in(*trap)
    sys.exit(cli.main(arguments))


def start(*arguments, trap=None, log=None, **variables):
    """Runs a command in a process of its own, forked from one that has done the slow imports."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(
        [
            "uniopsd.training.start",
            "uniopsd.training.summary",
            "transformers.models.auto.tokenization_auto",
        ]
    )
    process = context.Process(target=_main, args=(arguments, os.environ | variables, trap, log))
    process.daemon = True
    process.start()
    return process


def finish(process, seconds=600):
    """The exit code of a process from `start`."""
    process.join(seconds)
    process.kill()
    return process.exitcode


def wait_until(condition, seconds=300):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.03)


def logged_updates(workdir):
    path = workdir / "metrics.jsonl"
    return path.read_text().count("\n") - 1 if path.exists() else -1


def alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False
