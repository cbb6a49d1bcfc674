"""The paper's config on an accelerator's path, changed only in its model and its sizes."""

import json
import shutil

import numpy as np
import pytest
import torch
import transformers

from tests import faults, models
from tests.data import unpacked
from tests.runs import read_lines

SETTINGS = {
    **{
        "batch.backend": "accelerator",
        "model.dtype": "bfloat16",
        "model.name": "builtin:household",
    },
    **{"num_updates": 2, "env.max_turns": 2, "rollout.tasks": 2, "rollout.group_size": 3},
    **{"rollout.max_prompt_tokens": 200, "rollout.max_response_tokens": 32, "rollout.workers": 0},
    **{"batch.tokens": 256, "batch.sizes": 1, "optim.learning_rate": 1e-4},
    **{"eval.every": 2, "eval.episodes": 6, "checkpoint.every": 1, "log.rows_every": 1},
}


def on_four_devices(command, workdir, *flags):
    """The command's JSON result."""
    log = workdir.with_name(f"{workdir.name}-{command}.log")
    four = "--xla_force_host_platform_device_count=4"
    process = faults.start(command, f"--workdir={workdir}", *flags, log=log, XLA_FLAGS=four)
    assert faults.finish(process) == 0, log.read_text()
    return json.loads(next(x for x in log.read_text().splitlines() if x.startswith("{")))


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    settings = SETTINGS | {"env.data_dir": unpacked("alfworld")}
    flags = [f"--config.{key}={value}" for key, value in settings.items()]
    workdir = tmp_path_factory.mktemp("accelerator") / "run"
    on_four_devices("train", workdir, "--config=alfworld_3b", *flags)
    return workdir


def test_it_resumes_to_the_same_bits(run, tmp_path):
    shutil.copytree(run, again := tmp_path / "again")
    shutil.rmtree(again / "checkpoints/2")
    on_four_devices("train", again)
    assert faults.outcome(again) == faults.outcome(run)


def test_it_evaluates_as_it_did_in_training(run):
    result, logged = on_four_devices("evaluate", run), read_lines(run / "metrics.jsonl")[-1]
    assert (result["episodes"], result["success"]) == (6, logged["eval/success"])


def test_transformers_gives_the_export_the_log_probabilities_that_were_sampled(run, tmp_path):
    on_four_devices("export", run, "--step=1", f"--out={tmp_path / 'model'}")
    model = transformers.AutoModelForCausalLM.from_pretrained(
        tmp_path / "model", dtype=torch.float32
    )
    rows = read_lines(run / "rows/000002.jsonl")
    assert len(rows) == 12
    for row in rows:
        expected = models.torch_logprobs(model, row["prompt_ids"], row["response_ids"]).detach()
        np.testing.assert_allclose(row["logprobs"], expected, atol=0.15)  # bfloat16's rounding
    before, after = (faults.stored(run, step) for step in (1, 2))
    assert all((before[name] != after[name]).any() for name in before)
