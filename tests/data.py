"""The real data that tests and benchmarks use where it lies beside the checkout."""

import os
import tarfile
from pathlib import Path

import filelock
import pytest

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT.parent / "shared" / "data"
CACHE = Path(os.environ.get("UNIOPSD_TEST_CACHE", "~/.cache/uniopsd-tests")).expanduser()


def shared(name):
    """The path of a data file. Skips the test where the data is absent."""
    if not (DATA / name).exists():
        pytest.skip(f"needs ../shared/data/{name}")
    return DATA / name


def unpacked(name):
    """The folder of `name`.tar.xz, unpacked once outside the checkout."""
    archive = shared(f"{name}.tar.xz")
    CACHE.mkdir(parents=True, exist_ok=True)
    with filelock.FileLock(CACHE / f"{name}.lock"):
        if not (CACHE / f"{name}.done").exists():
            with tarfile.open(archive) as tar:
                tar.extractall(CACHE, filter="data")
            (CACHE / f"{name}.done").touch()
    return CACHE / name
