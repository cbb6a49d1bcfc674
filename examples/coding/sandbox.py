"""Runs Python under bubblewrap: no network, none of your files, and limited time and memory."""

import functools
import os
import shutil
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

CPU_SECONDS = 2
WALL_SECONDS = 10  # for a program that sleeps
MEMORY_BYTES = 256 * 2**20
FILE_BYTES = 2**20

STARTED = "started\n"
# It runs inside, and sets limits that the program cannot raise again.
RUNNER = f"""
import resource, sys
resource.setrlimit(resource.RLIMIT_CPU, ({CPU_SECONDS}, {CPU_SECONDS}))
resource.setrlimit(resource.RLIMIT_AS, ({MEMORY_BYTES}, {MEMORY_BYTES}))
resource.setrlimit(resource.RLIMIT_FSIZE, ({FILE_BYTES}, {FILE_BYTES}))
resource.setrlimit(resource.RLIMIT_NPROC, (8, 8))
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
print({STARTED!r}, end="", flush=True)
exec(compile(sys.stdin.read(), "program.py", "exec"), {{"__name__": "program"}})
"""
KILLED = 128 + 9  # at the limit on CPU time

CORES = threading.Semaphore(os.cpu_count() or 1)  # A program's clock starts once it has a core.


class NoSandbox(Exception):
    """The sandbox did not start. That says nothing of the program."""


@functools.cache
def command():
    bwrap = shutil.which("bwrap")
    if not bwrap:
        raise NoSandbox("The model's code runs only in a sandbox. Install bubblewrap.")
    python = Path(sys.executable).resolve()
    visible = "/usr/lib", "/usr/lib64", "/lib", "/lib64", Path(sys.base_prefix) / "lib", python
    return [
        *(bwrap, "--unshare-all", "--die-with-parent", "--new-session", "--cap-drop", "ALL"),
        *(word for path in visible for word in ("--ro-bind-try", path, path)),
        *("--size", str(FILE_BYTES), "--tmpfs", "/work", "--chdir", "/work", "--remount-ro", "/"),
        *(python, "-S", "-c", RUNNER),
    ]


def run(program):
    """Returns what the program printed, and its error, which is empty if there was none."""
    with CORES, tempfile.TemporaryFile() as out, tempfile.TemporaryFile() as errors:
        try:
            status = subprocess.run(
                command(),
                input=program.encode(errors="replace"),
                stdout=out,
                stderr=errors,
                env={"PYTHONHASHSEED": "0"},
                timeout=WALL_SECONDS,
            ).returncode
        except subprocess.TimeoutExpired:
            status = KILLED
        out.seek(0)
        errors.seek(0)
        printed = out.read().decode(errors="replace")
        last_error = errors.read().decode(errors="replace").strip().rpartition("\n")[2]
    if not printed.startswith(STARTED):
        raise NoSandbox(f"bubblewrap did not start Python ({last_error}). No code runs without it.")
    printed = printed.removeprefix(STARTED)
    if status == KILLED:
        return printed, "It ran out of time."
    return printed, (last_error or f"It exited with status {status}.") if status else ""
