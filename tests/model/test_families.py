"""Each family against transformers: its numbers, its released configs, and its exports."""

import dataclasses
import json
import logging

import jax
import numpy as np
import peft
import pytest
import safetensors.numpy
import torch
import transformers

from tests import models
from tests.data import ROOT, shared
from tests.pages import blocks
from uniopsd.cluster.placement import check_tensor_axis
from uniopsd.errors import UserError
from uniopsd.files import Record
from uniopsd.model import families
from uniopsd.model.architecture import Attention
from uniopsd.model.families import exported_config, read_architecture
from uniopsd.model.hub.adapter_export import save_adapter
from uniopsd.model.hub.description import config_in, read_model_config
from uniopsd.model.hub.weights import load_weights, merged, save_weights, stored_tensors
from uniopsd.model.packing import Layout, pack_rows
from uniopsd.model.scoring import score_targets
from uniopsd.model.sharding import make_mesh
from uniopsd.model.spec import ModelSpec, frozen_copy, new_weights

ONE_PACK = Layout(tokens=512, lane_tokens=512, sizes=1, longest=512)
QUICK = {"xla_backend_optimization_level": 0}  # Compiling takes far longer than running.
IDS = torch.tensor(np.random.default_rng(0).integers(2, models.VOCAB, (1, 30)))
RELEASED = (
    *("Llama-3.2-3B-Instruct", "Mistral-7B-v0.1", "Olmo-3.1-32B-Instruct", "Phi-4-mini-instruct"),
    *("Qwen3-1.7B", "Qwen3-4B", "Qwen3.5-0.8B", "Qwen3.5-2B", "Qwen3.5-4B", "Qwen3.5-9B"),
    *("SmolLM3-3B", "gemma-3-1b-it", "gemma-3-4b-it"),
)


def branching_rows():
    """Two trees. Rows outlast a window and a chunk, and branch both early and late."""
    rng = np.random.default_rng(0)
    stem, other = rng.integers(2, models.VOCAB, (2, 90), np.int32)
    prompts = [stem, stem[:70], stem[:70], stem[:2], other[:20], other[:1]]
    return prompts, list(rng.integers(2, models.VOCAB, (len(prompts), 12), np.int32))


def as_stored(architecture, weights):
    tensors = stored_tensors(architecture, lambda name: np.asarray(weights[name]))
    return {name: tensor for _, name, tensor in tensors}


def assert_same_scores_and_gradients(spec, weights, model):
    prompts, responses = branching_rows()
    factors = list(np.random.default_rng(1).standard_normal(np.shape(responses), np.float32))
    (batch,) = pack_rows(prompts, responses, models.for_model(ONE_PACK, spec), 1)

    def loss(weights, pack, factors):
        logprobs, _ = score_targets(spec, weights, pack, 1.0)
        return (logprobs * factors).sum(), logprobs

    gradient, ours = jax.jit(jax.grad(loss, has_aux=True), compiler_options=QUICK)(
        weights, batch.pack, batch.spread(factors)
    )
    for place in batch.places:
        theirs = models.torch_logprobs(model, prompts[place.row], responses[place.row])
        np.testing.assert_allclose(ours[place.lane, place.targets], theirs.detach(), atol=1e-4)
        (theirs @ torch.tensor(factors[place.row])).backward()
    found = as_stored(spec.architecture, gradient)
    expected = {name: each.grad.numpy() for name, each in model.named_parameters()}
    assert found.keys() == expected.keys()
    for name, values in expected.items():
        assert np.abs(found[name] - values).max() < 1e-3 * np.abs(values).max() + 1e-5, name


def exported(source, out, architecture, read, dtype="float32"):
    """transformers' model of our export, which must lack nothing and hold nothing more."""
    out.mkdir()
    (out / "config.json").write_text(json.dumps(exported_config(config_in(source), dtype)))
    save_weights(out, architecture, lambda name: np.asarray(read(name)), dtype)
    model, report = transformers.AutoModelForCausalLM.from_pretrained(out, output_loading_info=True)
    assert not any(report.values()), report
    assert model.config.architectures == [type(model).__name__]
    return model.eval()


def assert_same_model(first, second):
    with torch.no_grad():
        torch.testing.assert_close(first(IDS).logits, second(IDS).logits, atol=1e-4, rtol=0)


@pytest.mark.parametrize("family", models.TELLING)
def test_scores_gradients_and_export(tmp_path, family):
    model = models.random_model(family, tied=family in ("gemma3_text", "smollm3"))
    model.save_pretrained(tmp_path)
    spec, weights = models.load(tmp_path, remat=family == "gemma3_text", unroll=family == "olmo3")
    assert_same_scores_and_gradients(spec, weights, model)
    assert_same_model(exported(tmp_path, tmp_path / "out", spec.architecture, weights.get), model)


def test_the_family_that_contributing_adds(tmp_path, monkeypatch):
    (code,) = (code for _, kind, code in blocks(ROOT / "CONTRIBUTING.md") if kind == "python")
    exec(code, names := {})
    monkeypatch.setattr(families, "FAMILIES", [*families.FAMILIES, names["FAMILY"]])
    types = ["sliding_attention", "full_attention"]
    model = models.random_model("ministral", head_dim=8, sliding_window=5, layer_types=types)
    model.save_pretrained(tmp_path)
    spec, weights = models.load(tmp_path)
    prompts, responses = branching_rows()
    ours = models.our_logprobs(spec, weights, prompts[4:5], responses[4:5])
    theirs = models.torch_logprobs(model, prompts[4], responses[4])
    np.testing.assert_allclose(ours[0], theirs.detach(), atol=1e-4)
    assert_same_model(exported(tmp_path, tmp_path / "out", spec.architecture, weights.get), model)


# Multimodal folders


def rename_tensors(folder, rename, **more):
    file = folder / "model.safetensors"
    tensors = {rename(name): each for name, each in safetensors.numpy.load_file(file).items()}
    safetensors.numpy.save_file(tensors | more, file, {"format": "pt"})


@pytest.mark.parametrize(
    ("family", "prefix", "tied"),
    [
        ("qwen3_5_text", "model.language_model.", True),
        ("qwen3_5_text", "model.language_model.", False),
        ("gemma3_text", "language_model.model.", True),
        ("gemma3_text", "model.language_model.", False),
    ],
)
def test_the_text_model_is_taken_from_a_multimodal_folder(tmp_path, caplog, family, prefix, tied):
    whole = models.random_multimodal_model(family, tied)
    whole.save_pretrained(tmp_path, save_original_format=False)
    predictor = {"mtp.fc.weight": np.ones(2, np.float32)} if family == "qwen3_5_text" else {}
    rename_tensors(tmp_path, lambda x: x.replace("model.language_model.", prefix), **predictor)
    with caplog.at_level(logging.WARNING, "uniopsd"):
        spec, weights = models.load(tmp_path)
    assert "no part in the model" not in caplog.text
    text = exported(tmp_path, tmp_path / "out", spec.architecture, weights.get)
    assert (text.config.model_type, text.config.tie_word_embeddings) == (family, tied)
    assert_same_model(text, whole)


def test_two_small_weights_stay_float32(tmp_path):
    models.random_model("qwen3_5_text").save_pretrained(tmp_path)
    spec, weights = models.load(tmp_path, dtype="bfloat16")
    for copy in (frozen_copy(spec, weights), load_weights(tmp_path, spec, "bfloat16")):
        exact = {name for name, weight in copy.items() if weight.dtype == np.float32}
        assert exact == {"layers.delta.log_rate", "layers.delta_norm.scale"}
    exported(tmp_path, tmp_path / "out", spec.architecture, weights.get, "bfloat16")
    stored = safetensors.numpy.load_file(tmp_path / "out/model.safetensors")
    exact = {name.partition("linear_attn.")[2] for name, x in stored.items() if x.itemsize == 4}
    assert exact == {"A_log", "norm.weight"}


# Released configs


def on_no_device(config):
    with torch.device("meta"):
        return transformers.AutoModelForCausalLM.from_config(config.get_text_config())


def rotations(model):
    """transformers' frequencies and amplitude for each layer."""
    config = model.config
    rotary = type(model.model.rotary_emb)(config)
    types = getattr(config, "layer_types", None) or [""] * config.num_hidden_layers
    prefixes = ["" if hasattr(rotary, "inv_freq") else f"{name}_" for name in types]
    return [
        (getattr(rotary, f"{prefix}inv_freq"), getattr(rotary, f"{prefix}attention_scaling"))
        for prefix in prefixes
    ]


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_config_means_what_it_means_to_transformers(name, tmp_path):
    config = config_in(folder := shared(f"models/{name}"))
    architecture = read_architecture(config)
    shapes = architecture.shapes()
    # Arrays of empty items have every shape and take no memory.
    tensors = stored_tensors(architecture, lambda name: np.empty(shapes[name], np.dtype([])))
    ours = {name: tensor.shape for _, name, tensor in tensors}

    (tmp_path / "config.json").write_text(json.dumps(exported_config(config, "bfloat16")))
    assert read_architecture(config_in(tmp_path)) == architecture
    for source in (folder, tmp_path):
        model = on_no_device(transformers.AutoConfig.from_pretrained(source))
        assert ours == {name: tuple(each.shape) for name, each in model.named_parameters()}
        layers = zip(architecture.kinds, model.model.layers, rotations(model), strict=True)
        for kind, layer, (frequencies, amplitude) in layers:
            assert isinstance(kind, Attention) == hasattr(layer, "self_attn")
            if not isinstance(kind, Attention):
                continue
            assert bool(kind.rope) == bool(getattr(layer.self_attn, "use_rope", True))
            if kind.rope:
                np.testing.assert_allclose(kind.rope.frequencies, frequencies, rtol=1e-5)
                assert kind.rope.amplitude == pytest.approx(amplitude)


@pytest.mark.parametrize(
    ("name", "windows", "positions"),
    [
        ("gemma-3-1b-it", [512] * 5 + [0], 32768),
        ("gemma-3-4b-it", [1024] * 5 + [0], 131072),
        ("Mistral-7B-v0.1", [4096], 32768),
        ("Olmo-3.1-32B-Instruct", [4096] * 3 + [0], 65536),
        ("Phi-4-mini-instruct", [0], 4096),
    ],
)
def test_released_windows_and_lengths(name, windows, positions):
    architecture = read_architecture(config_in(shared(f"models/{name}")))
    assert [kind.window for kind in architecture.pattern] == windows
    assert architecture.positions == positions


@pytest.mark.parametrize("size", ["0.8B", "2B", "4B", "9B"])
def test_qwen3_5s_sizes_are_known_without_the_network(size):
    released = read_architecture(config_in(shared(f"models/Qwen3.5-{size}")))
    assert read_architecture(read_model_config(f"Qwen/Qwen3.5-{size}", offline=True)) == released


def small_architecture(family, without=(), **changes):
    config = models.small_config(family).to_dict() | changes
    return read_architecture(Record({k: config[k] for k in config.keys() - without}, "config.json"))


def test_mistrals_window_is_4096_if_absent_and_none_if_null():
    assert small_architecture("mistral", without={"sliding_window"}).windows == (4096,)
    assert small_architecture("mistral", sliding_window=None).windows == (0,)


@pytest.mark.parametrize(
    ("family", "key", "value"),
    [
        ("gemma3_text", "final_logit_softcapping", 30.0),
        ("gemma3_text", "attn_logit_softcapping", 50.0),
        ("gemma3_text", "use_bidirectional_attention", True),
        ("gemma3_text", "hidden_activation", "gelu"),
        ("gemma3_text", "layer_types", ["chunked_attention"] * 5),
        ("gemma3_text", "layer_types", ["full_attention"]),
        ("gemma3_text", "rope_parameters", {"rope_type": "linear", "factor": 2.0}),
        ("mistral", "layer_types", ["full_attention", "sliding_attention"]),
        ("mistral", "rope_scaling", {"type": "dynamic", "factor": 2.0}),
        ("mistral", "partial_rotary_factor", 0.5),
        ("mistral", "num_key_value_heads", 3),
        ("olmo2", "per_layer_config", {"1": {"intermediate_size": 8}}),
        ("phi3", "lm_head_bias", True),
        ("qwen3_5_text", "attn_output_gate", False),
        ("qwen3_5_text", "mlp_only_layers", [1]),
        ("qwen3_5_text", "linear_num_key_heads", 3),
        ("smollm3", "use_sliding_window", True),
        ("smollm3", "no_rope_layers", [1]),
    ],
)
def test_what_we_lack_is_refused_by_name(family, key, value):
    with pytest.raises(UserError, match=key):
        small_architecture(family, **{key: value})


def test_a_wrapper_is_checked_at_both_levels():
    text = models.small_config("gemma3_text").to_dict()
    for key, config in {
        "quantization_config": {"text_config": text, "quantization_config": {"bits": 4}},
        "final_logit_softcapping": {"text_config": text | {"final_logit_softcapping": 30.0}},
        "text_config.model_type": {"text_config": text | {"model_type": "gemma2"}},
    }.items():
        with pytest.raises(UserError, match=key):
            read_architecture(Record({"model_type": "gemma3"} | config, "config.json"))


def test_a_weight_that_no_kind_declares_is_not_replicated_in_silence():
    spec = ModelSpec(small_architecture("qwen3_5_text"), make_mesh(1, 1), 96)
    assert spec.sharding("layers.delta_o.kernel", (3, 48, 32)).spec[1:] == ("tensor", "fsdp")
    assert spec.sharding("layers.delta_o.lora_a", (3, 48, 2)).is_fully_replicated
    with pytest.raises(KeyError, match="delta_p"):
        spec.sharding("layers.delta_p.kernel", (3, 48, 32))


def test_the_tensor_axis_must_divide_the_delta_nets_key_heads():
    architecture = small_architecture("qwen3_5_text", linear_num_key_heads=1)
    with pytest.raises(UserError, match="1 key heads in delta-net layers"):
        check_tensor_axis(architecture, jax.sharding.AbstractMesh((1, 2), ("fsdp", "tensor")))


@pytest.mark.parametrize(
    ("family", "depths"), [("gemma3_text", (5, 35)), ("qwen3_5_text", (5, 31))]
)
def test_the_program_does_not_grow_with_depth(family, depths):
    def products(layers):
        architecture = dataclasses.replace(small_architecture(family), layers=layers)
        spec = ModelSpec(architecture, make_mesh(1, 1), models.VOCAB)
        (batch,) = pack_rows(*branching_rows(), models.for_model(ONE_PACK, spec), 1)
        weights = spec.abstract_trained()
        program = jax.make_jaxpr(score_targets, static_argnums=0)(spec, weights, batch.pack, 1.0)
        return str(program).count("dot_general")

    shallow, deep = map(products, depths)
    assert shallow == deep > 0


# LoRA


@pytest.mark.parametrize(
    ("family", "multimodal", "targets", "modules"),
    [
        ("qwen3_5_text", True, (), None),
        ("gemma3_text", True, ("q_proj", "mlp"), {"q_proj", "gate_proj", "up_proj", "down_proj"}),
        ("phi3", False, ("qkv_proj", "gate_up_proj"), {"qkv_proj", "gate_up_proj"}),
        ("gpt2", False, ("mlp",), {"c_fc", "c_proj"}),
    ],
)
@pytest.mark.filterwarnings("error:.*missing adapter keys")
def test_an_adapter_on_chosen_targets_is_pefts(tmp_path, family, multimodal, targets, modules):
    make = models.random_multimodal_model if multimodal else models.random_model
    make(family).save_pretrained(source := tmp_path / "base")
    spec, base = models.load(source, lora_rank=2, lora_alpha=6.0, lora_targets=targets)
    rng = np.random.default_rng(0)
    likes = spec.abstract_trained()
    adapter = {name: rng.normal(0, 0.1, likes[name].shape).astype(np.float32) for name in likes}
    (folder := tmp_path / "adapter").mkdir()
    save_adapter(folder, spec, adapter.get, str(source), None, multimodal)

    theirs = transformers.AutoModelForCausalLM.from_pretrained(source)
    theirs = peft.PeftModel.from_pretrained(theirs, folder).eval()
    adapted = {name.split(".")[-4] for name in theirs.state_dict() if ".lora_A." in name}
    assert modules is None or adapted == modules
    read = merged(spec, base.get, adapter.get)
    assert_same_model(exported(source, tmp_path / "out", spec.architecture, read), theirs)
    if multimodal:  # vLLM loads the whole model, and goes by these names.
        whole = transformers.AutoModelForImageTextToText.from_pretrained(source)
        whole = peft.PeftModel.from_pretrained(whole, folder).eval()
        ids = torch.arange(3, 12)[None]
        torch.testing.assert_close(whole(input_ids=ids).logits, theirs(input_ids=ids).logits)
    _, read_back = models.load(folder)
    for name, weight in read_back.items():
        np.testing.assert_allclose(weight, read(name), atol=1e-6)
    if not targets:
        prompts, responses = branching_rows()
        (ours,) = models.our_logprobs(spec, base | adapter, prompts[4:5], responses[4:5])
        expected = models.torch_logprobs(theirs, prompts[4], responses[4])
        np.testing.assert_allclose(ours, expected.detach(), atol=1e-4)


def test_a_lora_target_that_the_family_lacks_is_refused():
    spec = ModelSpec(small_architecture("phi3"), make_mesh(1, 1), models.VOCAB, lora_rank=2)
    with pytest.raises(UserError, match=r"'q_proj'.*gate_up_proj, mlp, o_proj, qkv_proj"):
        new_weights(dataclasses.replace(spec, lora_targets=("q_proj",)), np.uint32(0))
