"""The real data that tests and benchmarks use where it lies beside the checkout."""

import os
import tarfile
from pathlib import Path

import filelock

ROOT = Path(__file__).resolve().parents[1]
CACHE = Path(os.environ.get("UNIOPSD_TEST_CACHE", "~/.cache/uniopsd-tests")).expanduser()
_BESIDE = ROOT.parent / "shared" / "data"
# `make data` fetches the public part into the cache.
DATA = Path(
    os.environ.get("UNIOPSD_TEST_DATA") or (_BESIDE if _BESIDE.exists() else CACHE / "data")
)


def shared(name):
    """The path of a data file. Skips the test where the data is absent."""
    if not (DATA / name).exists():
        import pytest  # The benchmarks need none where the data is there.

        pytest.skip(f"needs {DATA / name}; see CONTRIBUTING.md")
    return DATA / name


def unpacked(name):
    """The folder of `name`.tar.xz, unpacked once outside the checkout."""
    if (DATA / name).is_dir():
        return DATA / name
    archive = shared(f"{name}.tar.xz")
    CACHE.mkdir(parents=True, exist_ok=True)
    with filelock.FileLock(CACHE / f"{name}.lock"):
        if not (CACHE / f"{name}.done").exists():
            with tarfile.open(archive) as tar:
                tar.extractall(CACHE, filter="data")
            (CACHE / f"{name}.done").touch()
    return CACHE / name
