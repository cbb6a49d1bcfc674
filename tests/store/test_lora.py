"""LoRA from training to export, judged by transformers and PEFT."""

import numpy as np
import peft
import pytest
import torch
import transformers

from tests.faults import VARIANTS, stored, tiny_config
from tests.models import torch_logprobs
from tests.runs import read_lines
from uniopsd import cli
from uniopsd.errors import UserError
from uniopsd.model.hub.source import model_folder
from uniopsd.store.checkpoints import open_run
from uniopsd.store.export import export
from uniopsd.store.run_folder import RunFolder
from uniopsd.training.start import open_trainer, train

CONFIG = tiny_config(num_updates=3, **VARIANTS["lora"])
START = model_folder(CONFIG.model.name, weights=True)


def load(folder):
    return transformers.AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32).eval()


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    train(CONFIG, workdir := tmp_path_factory.mktemp("lora"))
    return workdir


def largest_error(model, run):
    """Against what the sampler drew with in update 3, which untaught rows keep."""
    rows = [row for row in read_lines(run / "rows/000003.jsonl") if not row["teacher_prompt_ids"]]
    with torch.no_grad():
        theirs = [torch_logprobs(model, row["prompt_ids"], row["response_ids"]) for row in rows]
    return np.abs(np.concatenate(theirs) - np.concatenate([row["logprobs"] for row in rows])).max()


def test_the_base_is_unchanged_and_is_the_reference(tmp_path):
    with open_trainer(CONFIG, RunFolder(tmp_path)) as trainer:
        state = trainer.state
        before = {name: np.array(x) for name, x in state.base.items()}
        trainer.run()
    state = trainer.state
    assert state.reference is state.base
    assert all(".lora_" in name for name in state.learner.weights | state.learner.first_moment)
    np.testing.assert_equal({name: np.array(x) for name, x in state.base.items()}, before)
    assert not (tmp_path / "checkpoints/3/base").exists()
    assert all(x.any() for x in stored(tmp_path, 3).values())


@pytest.mark.parametrize("adapter", [False, True])
def test_the_sampler_follows_the_adapter_and_so_does_the_export(adapter, run, tmp_path):
    flags = [f"--workdir={run}", "--step=2", f"--out={tmp_path}", *["--adapter"] * adapter]
    assert cli.main(["export", *flags]) == 0
    model = peft.PeftModel.from_pretrained(load(START), tmp_path) if adapter else load(tmp_path)
    assert largest_error(model, run) < 1e-4
    assert largest_error(load(START), run) > 1e-2


def test_step_0_exports_the_starting_model_and_its_tokenizer(run, tmp_path):
    export(open_run(run, 0), tmp_path)
    torch.testing.assert_close(
        load(tmp_path).state_dict(), load(START).state_dict(), rtol=0, atol=0
    )
    row = read_lines(run / "rows/000001.jsonl")[0]
    tokenizer = transformers.AutoTokenizer.from_pretrained(tmp_path)
    assert tokenizer.decode(row["response_ids"], skip_special_tokens=True) == row["response"]


def test_an_export_overwrites_nothing_and_the_rank_is_the_runs(run):
    with pytest.raises(UserError, match="already exists"):
        export(open_run(run, None), run)
    with pytest.raises(UserError, match="lora_rank=4"):
        open_run(run, None, {"model.lora_rank": 0})
