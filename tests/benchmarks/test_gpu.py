"""The GPU's benchmark, as far as a CPU can judge it."""

import json
import os
import subprocess
import sys
import time

import numpy as np
import pytest

from benchmarks.gpu import __main__ as command
from benchmarks.gpu.job import Job
from benchmarks.gpu.observer import Observer, Span
from benchmarks.work import Work
from tests.data import ROOT
from uniopsd.model.families import read_architecture
from uniopsd.model.hub.description import read_model_config
from uniopsd.model.packing import Layout


def test_useful_arithmetic_counts_a_shared_token_once_and_no_padding():
    """The rows read 1 2 3 4 and 1 2 3 6 7, which makes a tree of six tokens."""
    prompts = [np.int32([1, 2, 3])] * 2
    work = Work().add(prompts, [np.int32([4, 5]), np.int32([6, 7, 8])], Layout(8, 8, 1, 8))
    assert work == Work(
        6, pairs=1 + 2 + 3 + 4 + 4 + 5, targets=5, written_out=9, room=8, lane_pairs=36
    )
    model = read_architecture(read_model_config("builtin:household"))
    matrices = 2 * (2 * 64 * 64 + 2 * 64 * 32 + 3 * 64 * 192)
    assert work.forward_flops(model) == 2 * (6 * matrices + 19 * 2 * 2 * 64 + 5 * 469 * 64)


def test_compiling_is_taken_out_of_a_phase_once():
    observer = Observer()
    observer.compiling = [Span("", 3, 4), Span("", 2, 5), Span("", 8, 12), Span("", 0, 0.5)]
    assert observer.seconds(Span("learn", 1, 10)) == 9 - 3 - 2


@pytest.mark.parametrize(
    ("ending", "seconds", "status"),
    [
        ("pass", 60, "done"),
        ("raise SystemExit(3)", 60, "crashed"),
        ("time.sleep(99)", 2, "out of time"),
    ],
)
def test_what_a_part_has_found_outlives_it(tmp_path, monkeypatch, ending, seconds, status):
    code = f"""import time; print('{{"compile_seconds": 7}}', flush=True); {ending}"""
    start = command.psutil.Popen
    monkeypatch.setattr(
        command.psutil, "Popen", lambda _, **x: start([sys.executable, "-c", code], **x)
    )
    results = command.Results(tmp_path / "gpu.json", tiny=True)
    command.run_part("share", Job(str(tmp_path), True, {}), results, time.monotonic() + seconds)
    kept = command.Results(tmp_path / "gpu.json", tiny=True).summary()
    assert (kept["compile_seconds"], kept["parts"]["share"]["status"]) == (7, status)
    assert kept["repeats_exactly"] is None


def test_a_share_of_the_update_runs_without_any_data(tmp_path):
    words = "-m", "benchmarks.gpu", "--tiny", "share", "--config.batch.sizes=1"
    variables = os.environ | {"UNIOPSD_TEST_DATA": str(tmp_path), "OUT": str(tmp_path)}
    printed = subprocess.check_output([sys.executable, *words], cwd=ROOT, env=variables, text=True)
    result = json.loads(printed.splitlines()[-1])
    assert result == json.loads((tmp_path / "gpu.json").read_text())
    assert (result["device"], result["rows_from"]) == ("cpu", "seeded rows")
    share = result["parts"]["share"]
    # At 25 turns a step, 13 lost episodes have two rows and 3 won ones have one.
    assert share["rows"] == 29 and share["prompt_tokens"] == pytest.approx(29 * 467, rel=0.1)
    assert (share["decoding"]["slots"], share["decoding"]["drafts"]) == (16, 5)
    assert share["rollout/sampler_drift_mean"] < 0.005
    assert len(share["costliest_kernels"]) == 10 and share["model_programs"] <= 4
