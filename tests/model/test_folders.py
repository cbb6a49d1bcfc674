"""A model's folder means what it means to transformers and PEFT, or is refused by name."""

import json

import numpy as np
import peft
import pytest
import safetensors.torch
import torch
import transformers

from tests import models
from uniopsd.errors import UserError
from uniopsd.model.hub import source
from uniopsd.model.hub.description import describing_files


def edit(file, **changes):
    file.write_text(json.dumps(json.loads(file.read_text()) | changes))


def change_tensors(file, change):
    safetensors.torch.save_file(change(safetensors.torch.load_file(file)), file, {"format": "pt"})


def assert_agrees(folder, judge):
    (spec, weights), rows = models.load(folder), models.random_rows(3)
    for ours, *row in zip(models.our_logprobs(spec, weights, *rows), *rows, strict=True):
        np.testing.assert_allclose(
            ours, models.torch_logprobs(judge.eval(), *row).detach(), atol=1e-4
        )
    return spec


@pytest.mark.parametrize("head", ["different", "equal", "alone"])
def test_a_config_that_says_tied_beside_a_stored_head(tmp_path, head, caplog):
    models.random_model(tied=False).save_pretrained(tmp_path)
    edit(tmp_path / "config.json", tie_word_embeddings=True)
    embed = "model.embed_tokens.weight"
    changes = {
        "different": lambda x: x,
        "equal": lambda x: x | {embed: x["lm_head.weight"].clone()},
        "alone": lambda x: {name: y for name, y in x.items() if name != embed},
    }
    change_tensors(tmp_path / "model.safetensors", changes[head])
    spec = assert_agrees(tmp_path, transformers.AutoModelForCausalLM.from_pretrained(tmp_path))
    stored = json.loads(describing_files(tmp_path)["config.json"])
    assert spec.architecture.tied == stored["tie_word_embeddings"] == (head != "different")
    assert "no part in the model" not in caplog.text


def test_unused_tensors_are_named_and_quantised_ones_refused(tmp_path, caplog):
    (model := models.random_model()).save_pretrained(tmp_path)
    more = {"v_head.weight": torch.ones(2), "model.rotary_emb.inv_freq": torch.ones(2)}
    change_tensors(file := tmp_path / "model.safetensors", lambda x: x | more)
    assert_agrees(tmp_path, model)
    assert "holds 1 tensors" in caplog.text and "v_head.weight" in caplog.text
    change_tensors(file, lambda x: x | {"model.norm.weight": torch.ones(32, dtype=torch.int8)})
    with pytest.raises(UserError, match=r"model\.norm\.weight .* is of type I8"):
        models.load(tmp_path)


def adapted(tmp_path, family="qwen2", tied=True, **options):
    models.random_model(family, tied).save_pretrained(tmp_path / "base")
    base = transformers.AutoModelForCausalLM.from_pretrained(tmp_path / "base")
    model = peft.get_peft_model(
        base, peft.LoraConfig(**{"r": 4, "target_modules": "all-linear"} | options)
    )
    with torch.no_grad():
        for parameter in (x for x in model.parameters() if x.requires_grad):
            parameter += 0.1 * torch.randn_like(parameter)
    model.save_pretrained(tmp_path / "adapter")
    return model


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "options",
    [
        {"use_rslora": True, "rank_pattern": {"v_proj": 2}, "alpha_pattern": {"1.mlp.up_proj": 3}},
        {"use_dora": True, "bias": "all"},
        {"target_modules": ["q_proj"], "lora_bias": True, "layers_to_transform": [1]},
        {"target_modules": ["embed_tokens", "o_proj"]},
        {"modules_to_save": ["lm_head", "norm"], "target_modules": ["k_proj"], "tied": False},
        {"modules_to_save": ["lm_head"], "target_modules": ["k_proj"]},
        {"family": "gpt2", "fan_in_fan_out": True},
    ],
    ids=lambda x: "-".join(x),
)
def test_an_adapter_alone_and_beside_the_weights(tmp_path, options):
    judge = adapted(tmp_path, **options)
    assert_agrees(tmp_path / "adapter", judge)
    for file in (tmp_path / "adapter").glob("adapter_*"):
        file.rename(tmp_path / "base" / file.name)
    edit(tmp_path / "base/adapter_config.json", base_model_name_or_path="somewhere/else")
    assert_agrees(tmp_path / "base", judge)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"peft_type": "IA3"}, "'peft_type' is 'IA3'"),
        ({"init_lora_weights": "pissa"}, "merge_and_unload"),
        ({"base_model_name_or_path": "/no/such/folder"}, "leads nowhere"),
        ({"tensor": "base_model.model.score.weight"}, "score.weight belongs to no part"),
        ({"tensor": "base_model.model.model.layers.0.mlp.up_proj.lora_A.weight"}, "does not fit"),
    ],
)
def test_an_adapter_that_we_cannot_follow_is_refused(tmp_path, changes, words):
    adapted(tmp_path)
    edit(tmp_path / "adapter/adapter_config.json", **changes)
    if name := changes.get("tensor"):
        change_tensors(
            tmp_path / "adapter/adapter_model.safetensors", lambda x: x | {name: torch.ones(1, 1)}
        )
    with pytest.raises(UserError, match=words):
        models.load(tmp_path / "adapter")


def test_a_revision_is_for_the_hub_alone(tmp_path):
    assert source.pinned("some/model", "v2") == "some/model@v2"
    with pytest.raises(UserError, match="is a folder"):
        source.pinned("builtin:household", "v2")


def test_a_path_means_a_model_only_if_it_cannot_be_another(tmp_path):
    names = "base/config.json", "base/model.safetensors", "base/tuned.safetensors"
    names += "base/checkpoint-5/model.safetensors", "base/logs/notes.txt"
    names += "tuned/pytorch_model.bin", "tuned/original/config.json", "zip/inner/config.json"
    for path in (tmp_path / name for name in names):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
    for name in ("base", "base/config.json", "base/model.safetensors"):
        assert source.model_folder(str(tmp_path / name), True) == tmp_path / "base"
    assert source.model_folder(str(tmp_path / "zip"), True) == tmp_path / "zip/inner"
    others = "base/checkpoint-5", names[3], "base/logs", "base/tuned.safetensors", "tuned"
    for name in others:
        with pytest.raises(UserError, match=r"no config\.json"):
            source.model_folder(str(tmp_path / name), True)
