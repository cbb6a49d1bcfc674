"""A multimodal folder from training to export, judged by transformers and PEFT."""

import json

import numpy as np
import peft
import torch
import transformers

from tests import models
from tests import tokenizers_made as made
from tests.faults import UNEVEN, tiny_config
from tests.runs import read_lines
from uniopsd.store.export import export
from uniopsd.training.start import train


def largest_error(model, rows):
    with torch.no_grad():
        theirs = [
            models.torch_logprobs(model.eval(), row["prompt_ids"], row["response_ids"])
            for row in rows
        ]
    return np.abs(np.concatenate(theirs) - np.concatenate([row["logprobs"] for row in rows])).max()


def test_gemma_trains_an_adapter_resumes_and_exports(tmp_path):
    ends = [made.GEMMA_EOS, made.END_OF_TURN]
    sizes = {"num_hidden_layers": 2, "vocab_size": made.IMAGE, "eos_token_id": made.GEMMA_EOS}
    base = models.random_multimodal_model("gemma3_text", **sizes)
    base.config.eos_token_id = base.generation_config.eos_token_id = ends
    base.save_pretrained(source := tmp_path / "gemma")
    made.gemma_tokenizer().save_pretrained(source)
    settings = UNEVEN | {
        "method": "grpo",
        "model__name": str(source),
        "model__lora_rank": 2,
        "model__lora_targets": "v_proj,down_proj",
        "rollout__constrain": False,
        "rollout__max_response_tokens": 6,
        "optim__learning_rate": 0.01,
    }
    for updates in (1, 2):
        train(tiny_config(**settings | {"num_updates": updates}), run := tmp_path / "run")
    rows = read_lines(run / "rows/000002.jsonl")[:6]
    assert largest_error(base, rows) > 1e-2

    export(run, out := tmp_path / "out", step=1)
    text, report = transformers.AutoModelForCausalLM.from_pretrained(out, output_loading_info=True)
    assert type(text).__name__ == "Gemma3ForCausalLM" and not any(report.values())
    assert sorted(json.loads((out / "generation_config.json").read_text())["eos_token_id"]) == ends
    assert largest_error(text, rows) < 1e-4
    export(run, tmp_path / "adapter", adapter=True, step=1)
    assert largest_error(peft.PeftModel.from_pretrained(base, tmp_path / "adapter"), rows) < 1e-4
