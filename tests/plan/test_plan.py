import dataclasses
import json
import math

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from uniopsd import cli
from uniopsd.config import load_config
from uniopsd.errors import UserError
from uniopsd.model.packing import batch_layout, pack_rows
from uniopsd.plan import compiler, hardware, plan
from uniopsd.plan.account import account, set_up
from uniopsd.plan.collectives import collectives
from uniopsd.plan.hardware import Chip, Hardware, parse_hardware
from uniopsd.plan.roofline import Lengths, Roofline
from uniopsd.plan.text import as_text

QWEN_3B = 3_085_938_688  # parameters
ADAPTER = 36 * 16 * (2 * (2048 + 2048) + 2 * (2048 + 256) + 3 * (2048 + 11008))  # at rank 16
SLOT = 2 * 36 * 2560 * 2 * 128 * 2  # keys and values, layers, tokens, KV heads, dim, bytes


def on_one_device(name="alfworld_3b", **settings):
    settings = {key.replace("__", "."): value for key, value in settings.items()}
    return set_up(load_config(name, {"model.dtype": "bfloat16"} | settings), Hardware("cpu", 1))


@pytest.fixture(scope="module")
def on_four_gpus(tmp_path_factory):
    """Six layers whose MLP matrices are 256 by 1024, from nothing but a config.json."""
    try:
        hardware.plugin_path("gpu")
    except UserError as error:
        pytest.skip(str(error))
    folder = tmp_path_factory.mktemp("model")
    model = {"model_type": "qwen2", "vocab_size": 512, "hidden_size": 256, "num_hidden_layers": 6}
    model |= {"intermediate_size": 1024, "num_attention_heads": 4, "num_key_value_heads": 2}
    (folder / "config.json").write_text(json.dumps(model))
    return plan(load_config("quickstart:grpo", {"model.name": str(folder)}), "a100-80gb:4")


def test_auto_is_settled_for_the_target(on_four_gpus):
    assert on_four_gpus["settled"] == {"dtype": "bfloat16", "attention": "pallas", "remat": False}
    assert on_four_gpus["mesh"] == {"fsdp": 4, "tensor": 1}
    assert on_four_gpus["fits"] is True
    assert list(on_four_gpus["phases"]) == ["rollout", "score", "credit", "learn"]
    assert on_four_gpus["peak_bytes"] == max(on_four_gpus["phases"].values())
    assert "Estimate, not a measurement" in as_text(on_four_gpus)


def test_sampling_moves_weights_only_into_the_snapshot(on_four_gpus):
    steps = on_four_gpus["steps"]
    assert steps["snapshot"]["collectives"]["all-gather"]["largest_bytes"] == 6 * 256 * 1024 * 2
    assert steps["prefill"]["collectives"] == {}
    # One flag: whether any request is unfinished.
    assert steps["decode"]["collectives"] == {"all-reduce": {"count": 1, "largest_bytes": 1}}


def test_weights_and_gradients_travel_a_layer_at_a_time(on_four_gpus):
    gradient, matrix = on_four_gpus["steps"]["gradient"]["collectives"], 256 * 1024
    assert gradient["all-gather"]["largest_bytes"] == 2 * matrix
    assert gradient["reduce-scatter"]["largest_bytes"] == 4 * matrix
    assert gradient["all-reduce"]["largest_bytes"] < matrix / 10
    assert on_four_gpus["steps"]["adamw"]["collectives"] == {}


def test_buffers_are_donated(on_four_gpus):
    donated = {"prefill": ["KV cache"], "decode": ["KV cache"], "gradient": ["gradient"]}
    for name, arrays in (donated | {"adamw": ["weights", "moments"]}).items():
        step = on_four_gpus["steps"][name]
        assert step["donated_bytes"] == sum(step["resident_bytes"][x] for x in arrays), name


def test_resident_arrays_are_all_counted():
    programs = on_one_device("alfworld_3b:stepopsd").programs
    state = {"weights": 4 * QWEN_3B, "moments": 8 * QWEN_3B, "reference": 2 * QWEN_3B}
    sampling = {"stale teacher": 2 * QWEN_3B, "snapshot": 2 * QWEN_3B, "KV cache": 64 * SLOT}
    assert programs["decode"].resident_bytes == state | sampling
    learning = {"stale teacher": 4 * QWEN_3B, "gradient": 4 * QWEN_3B}
    assert programs["gradient"].resident_bytes == state | learning


def test_lora_keeps_one_copy_of_the_base():
    assert on_one_device("alfworld_3b_lora").programs["gradient"].resident_bytes == {
        "weights": 4 * ADAPTER,
        "moments": 8 * ADAPTER,
        "reference": 2 * QWEN_3B,
        "gradient": 4 * ADAPTER,
    }


@given(st.integers(8, 900), st.integers(8, 900), st.lists(st.integers(2, 700), min_size=1))
def test_no_real_pack_is_larger_than_the_planned_one(tokens, lane_tokens, lengths):
    shapes = on_one_device(batch__tokens=tokens, batch__lane_tokens=lane_tokens).shapes
    planned = math.prod(shapes.pack(max(lengths)).tokens.shape)
    prompts = [np.full(length - 1, row, np.int32) for row, length in enumerate(lengths)]
    layout = batch_layout(shapes.config, shapes.spec, sum(shapes.limits))
    for batch in pack_rows(prompts, [np.ones(1, np.int32)] * len(prompts), layout, 1):
        assert batch.pack.tokens.size <= planned


@pytest.mark.parametrize(
    ("gigabytes", "settings", "remedies"),
    [
        (70, {}, [{"model.remat": "always"}]),
        (30, {}, [{"model.lora_rank": 16, "model.remat": "always"}]),
        # The base, the snapshot and the adapter take 12.8 GB, and a slot 94 MB.
        (16, {"model__remat": "always"}, [{"model.lora_rank": 16, "rollout.slots": 16}]),
        (10, {}, []),
    ],
)
def test_remedies(monkeypatch, gigabytes, settings, remedies):
    def analyse(program, _):
        stores_activations = "add_gradient" in str(program.function) and not program[2][0].remat
        return {"working_bytes": (30 if stores_activations else 1) * 10**9, "collectives": {}}

    monkeypatch.setattr(compiler, "analyse", analyse)
    monkeypatch.setattr(compiler, "usable_bytes", lambda _: gigabytes * 10**9)
    result = account(on_one_device(**{"model__remat": "never"} | settings))
    assert not result["fits"]
    assert [remedy["settings"] for remedy in result["remedies"]] == remedies
    assert ("--hardware=cpu:1 --config.model." in as_text(result)) == bool(remedies)


def test_roofline_follows_the_rules_of_thumb():
    """Training takes 6 operations per weight and token, and a decode step reads every weight."""
    shapes = on_one_device(model__remat="never", rollout__tasks=1).shapes
    chip, lengths = Chip("gpu", 0, flops=1e12, bandwidth=1e18, link=1), Lengths(1, 1, 100)
    expected = 6 * QWEN_3B * 8 * 101 / 1e12
    assert Roofline(shapes, chip, lengths).learn() == pytest.approx(expected, rel=0.01)
    chip = dataclasses.replace(chip, flops=1e18, bandwidth=1e12)
    expected = 100 * 2 * QWEN_3B / 1e12
    assert Roofline(shapes, chip, lengths).rollout() == pytest.approx(expected, rel=0.01)


def test_collectives_are_read_from_a_program():
    text = """
      %a = (bf16[4,8]{1,0}, bf16[32,8]{1,0}) all-gather-start(%x), channel_id=1, dimensions={0}
      %b = bf16[32,8]{1,0} all-gather-done(%a)
      %c = f32[3]{0:T(128)} all-gather(%y), channel_id=2
      %d = f32[3]{0:T(128)} all-gather(%y), channel_id=2
      %e = pred[] all-reduce(%z), channel_id=3, to_apply=%or
      %f = f32[99] fusion(%all-to-all.1), kind=kLoop
    """
    assert collectives(text) == {
        "all-gather": {"count": 2, "largest_bytes": 512},
        "all-reduce": {"count": 1, "largest_bytes": 1},
    }


def test_hardware_names_and_slices():
    assert parse_hardware(" H100") == Hardware("h100", 1)
    slices = [hardware.tpu_slice(count) for count in (1, 8, 9, 32, 128)]
    assert slices == [[2, 2, 1], [2, 2, 2], [2, 2, 4], [2, 4, 4], [4, 4, 8]]


@pytest.mark.parametrize(
    ("flag", "words"),
    [
        *((f"--hardware={x}", "a100-80gb:8") for x in ("a100", "h100:0", "h100:x", "v5p:", "")),
        ("--lengths=3,4", "three positive"),
        ("--config.mesh.tensor=4", "2 KV heads"),
    ],
)
def test_bad_requests_are_explained(capsys, flag, words):
    assert cli.main(["plan", "--config=alfworld_3b", "--hardware=cpu:4", flag]) == 1
    assert words in capsys.readouterr().err


def test_a_missing_compiler_comes_with_its_install_command(monkeypatch, tmp_path):
    monkeypatch.setattr(hardware, "PLUGINS", tmp_path)
    monkeypatch.setattr("importlib.util.find_spec", lambda _: None)
    with pytest.raises(UserError, match=f"pip install .*--target {tmp_path} .*libtpu"):
        hardware.child_environment(Hardware("v5p", 8))


def test_the_child_uses_jaxs_own_plugin_and_no_accelerator(monkeypatch):
    monkeypatch.setenv("JAX_PLATFORMS", "tpu")
    monkeypatch.setattr("importlib.util.find_spec", lambda _: True)
    variables = hardware.child_environment(Hardware("v5p", 8))
    assert (variables["JAX_PLATFORMS"], variables["TPU_SKIP_MDS_QUERY"]) == ("cpu", "1")
    assert "plan-plugins" not in variables["PYTHONPATH"]


def test_a_program_that_the_tpu_refuses_is_counted_all_the_same():
    class TooLarge:
        def compile(self):
            raise jax.errors.JaxRuntimeError(
                "RESOURCE_EXHAUSTED: Ran out of memory on HBM, the total memory required for HLO "
                "temporaries (113.5G) exceeds available HBM (95.74G)."
            )

    assert compiler._compile(TooLarge(), 100 * 2**30)["working_bytes"] == 13.5 * 2**30
