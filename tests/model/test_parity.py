"""The decoder, its loader and its exporter against transformers."""

import json
import shutil
import types

import jax
import numpy as np
import peft
import pytest
import torch
import transformers

from tests import models
from tests.data import shared
from uniopsd.errors import UserError
from uniopsd.files import Record
from uniopsd.model.attention import plain_attention
from uniopsd.model.decoder import Decoder
from uniopsd.model.families import read_architecture
from uniopsd.model.hub import weights as hub_weights
from uniopsd.model.hub.adapter_export import save_adapter
from uniopsd.model.hub.description import read_model_config
from uniopsd.model.hub.source import model_folder
from uniopsd.model.packing import Layout
from uniopsd.model.scoring import logits
from uniopsd.model.spec import new_weights

IDS = np.random.default_rng(0).integers(0, models.VOCAB, (2, 24))
LLAMA3_ROPE = {
    "rope_type": "llama3",
    "rope_theta": 500.0,
    "factor": 8.0,
    "low_freq_factor": 1.0,
    "high_freq_factor": 4.0,
    "original_max_position_embeddings": 64,
}


def our_logits(spec, weights, ids=IDS):
    positions = np.broadcast_to(np.arange(ids.shape[1]), ids.shape)
    ends = np.full(ids.shape, ids.shape[1])

    def attend(state, layer, q, k, v, window):
        return state, plain_attention(q, k, v, ends)

    @jax.jit
    def forward(weights):
        decoder = Decoder(spec, weights)
        hidden, _ = decoder(ids, positions, types.SimpleNamespace(attend=attend))
        return logits(spec, hidden, decoder.head, 1.0)

    return np.asarray(forward(weights))


def assert_same_logits(ours, model, ids=IDS):
    with torch.no_grad():
        theirs = model(torch.tensor(ids)).logits.numpy()
    assert np.abs(ours - theirs).max() < 1e-4 * theirs.std()


@pytest.mark.parametrize("tied", [True, False])
@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("qwen2", {}),
        ("qwen3", {"head_dim": 16}),
        ("llama", {"attention_bias": True, "mlp_bias": True, "rope_parameters": LLAMA3_ROPE}),
        ("gpt2", {}),
    ],
)
def test_sharded_folder_loads_and_exports(tmp_path, monkeypatch, family, options, tied):
    model = models.random_model(family, tied, **options)
    model.save_pretrained(tmp_path / "in", max_shard_size="20KB")
    assert len(list(tmp_path.glob("in/*.safetensors"))) > 1
    spec, weights = models.load(tmp_path / "in", unroll=tied)
    ours = our_logits(spec, weights)
    assert_same_logits(ours, model)

    (out := tmp_path / "out").mkdir()
    monkeypatch.setattr(hub_weights, "_SHARD_BYTES", 2**30 if tied else 20_000)
    hub_weights.save_weights(out, spec.architecture, lambda x: np.asarray(weights[x]), "float32")
    shutil.copy(tmp_path / "in/config.json", out)
    assert_same_logits(ours, transformers.AutoModelForCausalLM.from_pretrained(out))


def test_distilgpt2():
    folder = model_folder("distilbert/distilgpt2", weights=True)
    text = "You are in the middle of a room. Looking quickly around you, you see a cabinet 1."
    ids = np.array([transformers.AutoTokenizer.from_pretrained(folder).encode(text)])
    model = transformers.AutoModelForCausalLM.from_pretrained(folder)
    assert_same_logits(our_logits(*models.load(folder), ids), model, ids)


def test_bfloat16_files_load(tmp_path):
    model = models.random_model().to(torch.bfloat16)
    model.save_pretrained(tmp_path)
    theirs = transformers.AutoModelForCausalLM.from_pretrained(tmp_path, dtype=torch.float32)
    assert_same_logits(our_logits(*models.load(tmp_path)), theirs)


@pytest.mark.parametrize("family", ["qwen2", "gpt2"])
def test_adapter_loads_in_peft_and_merges(tmp_path, family):
    model = models.random_model(family)
    model.save_pretrained(tmp_path)
    spec, base = models.load(tmp_path, lora_rank=2, lora_alpha=6.0)
    adapter = new_weights(spec, np.uint32(0))
    assert_same_logits(our_logits(spec, base | adapter), model)

    rng = np.random.default_rng(0)
    adapter = {k: rng.normal(0, 0.1, x.shape).astype(np.float32) for k, x in adapter.items()}
    ours = our_logits(spec, base | adapter)
    (tmp_path / "adapter").mkdir()
    save_adapter(tmp_path / "adapter", spec, adapter.get, str(tmp_path), None)
    assert_same_logits(ours, peft.PeftModel.from_pretrained(model, tmp_path / "adapter").eval())

    (out := tmp_path / "merged").mkdir()
    read = hub_weights.merged(spec, base.get, adapter.get)
    hub_weights.save_weights(out, spec.architecture, read, "float32")
    shutil.copy(tmp_path / "config.json", out)
    assert_same_logits(ours, transformers.AutoModelForCausalLM.from_pretrained(out))


@pytest.mark.parametrize(
    "layout",
    [
        Layout(tokens=128, lane_tokens=64, sizes=2, longest=512),
        Layout(tokens=512, lane_tokens=512, sizes=1, longest=512, share_prefixes=False),
    ],
)
@pytest.mark.parametrize("longest", [20, 300])
def test_packed_scores_equal_each_row_alone(tmp_path, layout, longest):
    model = models.random_model()
    model.save_pretrained(tmp_path)
    spec, weights = models.load(tmp_path, real_tokens=90, head_tokens=8)
    prompts, responses = models.random_rows(14, longest)
    ours = models.our_logprobs(spec, weights, prompts, responses, layout, temperature=0.7)
    for row, pair in enumerate(zip(prompts, responses, strict=True)):
        theirs = models.torch_logprobs(model, *pair, temperature=0.7, real_tokens=90)
        np.testing.assert_allclose(ours[row], theirs.detach(), atol=5e-5)


@pytest.mark.parametrize(
    ("size", "parameters"),
    [("0.5B", 494_032_768), ("1.5B", 1_543_714_304), ("3B", 3_085_938_688), ("7B", 7_615_616_512)],
)
def test_qwen_sizes(size, parameters):
    from_table = read_architecture(read_model_config(f"Qwen/Qwen2.5-{size}-Instruct"))
    assert from_table.parameters == parameters
    released = shared(f"qwen2.5/{size.lower()}")
    assert read_architecture(read_model_config(str(released))) == from_table


@pytest.mark.parametrize(
    "change",
    [
        {"model_type": "mixtral"},
        {"use_sliding_window": True},
        {"hidden_act": "gelu"},
        {"rope_scaling": {"type": "yarn", "factor": 4.0}},
        {"quantization_config": {"bits": 4}},
        {"layer_types": ["sliding_attention"]},
    ],
)
def test_unsupported_feature_is_refused_by_name(change):
    config = read_model_config("Qwen/Qwen2.5-3B-Instruct").data | change
    with pytest.raises(UserError, match=next(iter(change))):
        read_architecture(Record(config, "config.json"))


def test_damaged_folders_are_explained(tmp_path):
    models.random_model().save_pretrained(tmp_path)
    config = json.loads((tmp_path / "config.json").read_text())
    for change, message in [
        ({"intermediate_size": 64}, "has shape"),
        ({"tie_word_embeddings": False}, "lacks the tensor lm_head"),
    ]:
        (tmp_path / "config.json").write_text(json.dumps(config | change))
        with pytest.raises(UserError, match=message):
            models.load(tmp_path)
    weights = tmp_path / "model.safetensors"
    weights.write_bytes(weights.read_bytes()[:-100])
    with pytest.raises(UserError, match="Fetch it again"):
        models.load(tmp_path)
    weights.rename(tmp_path / "pytorch_model.bin")
    with pytest.raises(UserError, match="Pickled weights are never read"):
        models.load(tmp_path)
