"""A small random Qwen3.5 trains, resumes and exports on the real simulator."""

import json

import numpy as np
from safetensors.numpy import load_file

from tests.runs import printed, read_lines


def test_a_random_qwen35_trains_resumes_and_exports(simulator, tmp_path, capsys):
    def train(name, *flags):
        workdir = f"--workdir={tmp_path / name}"
        # Without workers, the three runs share the fixture's JVM.
        short = "rollout.workers=0", "rollout.tasks=1", "env.max_turns=2", "eval.every=0"
        fixed = [f"--config.{setting}" for setting in short]
        printed(capsys, "train", "--config=scienceworld_tiny", *fixed, workdir, *flags)

    def exported(name, step):
        out = tmp_path / f"{name}-{step}"
        printed(capsys, "export", f"--workdir={tmp_path / name}", f"--step={step}", f"--out={out}")
        assert json.loads((out / "config.json").read_text())["model_type"] == "qwen3_5_text"
        return load_file(out / "model.safetensors")

    train("whole")
    train("resumed", "--config.num_updates=1")
    train("resumed")

    rows = read_lines(tmp_path / "whole/rows/000002.jsonl")
    assert rows == read_lines(tmp_path / "resumed/rows/000002.jsonl")
    assert len(rows) == 2 * 2 and rows[0]["anchor"].startswith("This ")
    start, whole, resumed = exported("whole", 0), exported("whole", 2), exported("resumed", 2)
    np.testing.assert_equal(resumed, whole)
    delta_net = [name for name in whole if "linear_attn.in_proj_qkv" in name]
    assert delta_net and all((whole[name] != start[name]).any() for name in delta_net)
