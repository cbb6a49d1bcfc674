"""Short runs of the real trainer. Tests that keep these shapes share their compiled programs."""

import json
import subprocess
import sys

from tests.data import ROOT
from uniopsd.cli import main
from uniopsd.files import read_records
from uniopsd.settings import load_config

SMALL = {
    "num_updates": 2,
    "rollout.tasks": 4,
    "rollout.group_size": 4,
    "optim.minibatch_rows": 64,
    "batch.sizes": 1,
    "eval.every": 0,
    "eval.episodes": 16,
    "log.rows_every": 1,
    "log.plot": False,
}


def small_config(method="uniopsd", **overrides):
    """The quickstart with 16 episodes an update. Write `a__b` for the key `a.b`."""
    overrides = {key.replace("__", "."): value for key, value in overrides.items()}
    return load_config(f"quickstart:{method}", SMALL | overrides)


def small_flags(**overrides):
    """The same as command-line flags."""
    overrides = {key.replace("__", "."): value for key, value in overrides.items()}
    return ["--config=quickstart", *(f"--config.{k}={v}" for k, v in (SMALL | overrides).items())]


def command(name, *arguments):
    return [sys.executable, str(ROOT / "launch" / f"{name}.py"), *map(str, arguments)]


def cli(name, *arguments, **options):
    """Runs a command in a process of its own, as a user would."""
    return subprocess.run(command(name, *arguments), capture_output=True, text=True, **options)


def results(process):
    """The JSON lines that a successful command printed."""
    assert process.returncode == 0, process.stderr
    return [json.loads(line) for line in process.stdout.splitlines()]


def printed(capsys, *arguments):
    """The same of a command that runs in this process."""
    status, (out, error) = main(list(map(str, arguments))), capsys.readouterr()
    assert status == 0, error
    return [json.loads(line) for line in out.splitlines()]


def read_lines(path):
    return [record.data for record in read_records(path)]
