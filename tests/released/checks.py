"""What must hold of a run that a release stored, beside what that release made of it."""

import numpy as np
import pytest
import safetensors.numpy

from tests.runs import printed, read_lines


def assert_resumes(capsys, run, expected, corrected=()):
    """The next update has the release's rows, and its metrics but for those `corrected`."""
    before = read_lines(f"{run}/metrics.jsonl")
    flags = f"--config.num_updates={expected['update']}", "--config.log.rows_every=1"
    (summary,) = printed(capsys, "train", f"--workdir={run}", *flags)
    *kept, line = read_lines(f"{run}/metrics.jsonl")
    assert kept == before
    for key, value in expected.items():
        if key.startswith("time/"):
            assert key in line
        elif key not in corrected:
            assert line[key] == pytest.approx(value, abs=1e-4), key
    ours = read_lines(f"{run}/rows/{expected['update']:06}.jsonl")
    for row, released in zip(ours, read_lines(f"expected/{run}.jsonl"), strict=True):
        for key, value in released.items():
            rounded = key.endswith(("gaps", "logprobs", "advantages", "_credit", "_weight"))
            assert row[key] == (pytest.approx(value, abs=1e-3) if rounded else value), key
    return summary


def assert_evaluates_and_exports(capsys, run, evaluation):
    (result,) = printed(capsys, "evaluate", f"--workdir={run}")
    assert evaluation.items() <= result.items()
    printed(capsys, "export", f"--workdir={run}", "--out=out")
    ours = safetensors.numpy.load_file("out/model.safetensors")
    released = safetensors.numpy.load_file(f"expected/{run}.safetensors")
    assert ours.keys() == released.keys()
    for name, weight in released.items():
        np.testing.assert_allclose(ours[name], weight, rtol=0, atol=1e-7)
