"""What must hold of the programs that are compiled for an A100 and a TPU."""

import json
import subprocess
import sys

import pytest

from tests.data import ROOT
from uniopsd.errors import UserError
from uniopsd.settings import load_config
from uniopsd.tools.plan import hardware, plan
from uniopsd.tools.plan.text import as_text

MATRIX = 1024 * 4096
WEIGHTS = 2 * (4 * (3 * MATRIX + 2 * 1024 * 1024 + 2 * 1024 * 256) + 512 * 1024)  # bytes
SETTINGS = {"rollout.tasks": 4, "eval.every": 0, "batch.tokens": 2048, "batch.lane_tokens": 256}


def skip_without_a_compiler_for(name):
    try:
        hardware.plugin_path(hardware.parse_hardware(name).chip.platform)
    except UserError as error:
        pytest.skip(str(error))


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    """Four layers, from nothing but a config.json."""
    folder = tmp_path_factory.mktemp("model")
    model = {"model_type": "qwen2", "vocab_size": 512, "hidden_size": 1024, "num_hidden_layers": 4}
    model |= {"intermediate_size": 4096, "num_attention_heads": 8, "num_key_value_heads": 2}
    (folder / "config.json").write_text(json.dumps(model | {"tie_word_embeddings": True}))
    return load_config("quickstart:grpo", SETTINGS | {"model.name": str(folder), "loss.kl": 0})


@pytest.fixture(scope="module")
def on_four_gpus(config):
    skip_without_a_compiler_for("a100-80gb")
    return plan(config, "a100-80gb:4")


def in_a_compiler(config, name, expression, **settings):
    """The value of an expression of `setup`, in a process that compiles for that hardware."""
    skip_without_a_compiler_for(name)
    settings = SETTINGS | {"model.name": config.model.name} | settings
    code = f"""
import json
from uniopsd.settings import load_config
from uniopsd.tools.plan.account import set_up
from uniopsd.tools.plan.hardware import parse_hardware
setup = set_up(load_config("quickstart:grpo", {settings!r}), parse_hardware({name!r}))
def text(name):
    return setup.programs[name].function.lower(*setup.programs[name].arguments).as_text()
print(json.dumps({expression}))"""
    variables = hardware.child_environment(
        hardware.parse_hardware(name), settings.get("batch.deterministic", False)
    )
    printed = subprocess.check_output([sys.executable, "-c", code], env=variables, cwd=ROOT)
    return json.loads(printed.splitlines()[-1])


def test_auto_is_settled_for_the_target_and_the_stand_in_is_named(on_four_gpus):
    assert on_four_gpus["settled"] == {"dtype": "bfloat16", "attention": "cudnn", "remat": False}
    assert on_four_gpus["mesh"] == {"fsdp": 4, "tensor": 1}
    assert on_four_gpus["fits"] is True
    assert list(on_four_gpus["phases"]) == ["rollout", "score", "credit", "learn"]
    assert on_four_gpus["peak_bytes"] == max(on_four_gpus["phases"].values())
    for words in ("Estimate, not a measurement", "XLA's attention stands in", "0 round trips"):
        assert words in as_text(on_four_gpus)


def test_sampling_moves_weights_only_into_the_snapshot(on_four_gpus):
    steps = on_four_gpus["steps"]
    assert list(steps["snapshot"]["collectives"]) == ["all-gather"]
    assert [steps[name]["collectives"] for name in ("prefill", "store", "decode")] == [{}] * 3


def assert_lean(decode):
    cache = decode["resident_bytes"]["KV cache"]
    assert decode["costs"]["data_loops"] == 0
    assert WEIGHTS / 2 < decode["costs"]["bytes_moved"] / 16 < 1.3 * (WEIGHTS + cache)


def test_a_decode_step_neither_waits_for_the_host_nor_copies(on_four_gpus):
    assert_lean(on_four_gpus["steps"]["decode"])
    assert on_four_gpus["steps"]["decode"]["working_bytes"] < MATRIX
    assert on_four_gpus["decode_step"]["host_round_trips"] == 0


def test_drafts_and_chunks_bring_no_wait_no_exchange_and_no_copy_of_the_cache(config):
    """Sixteen slots with five drafts each make six times the activations and the scores."""
    settings = {"rollout.tasks": 8, "rollout.group_size": 8, "rollout.max_response_tokens": 512}
    settings |= {"rollout.max_prompt_tokens": 2048}
    found = '[setup.shapes.sampler.step(16), setup.step("decode")]'
    shape, decode = in_a_compiler(config, "a100-80gb:4", found, **settings)
    cache = decode["resident_bytes"]["KV cache"]
    assert shape == [16, 5, 96, 64, 1024]
    assert decode["costs"]["data_loops"] == 0 and not decode["collectives"]
    assert decode["donated_bytes"] >= cache > 4 * decode["working_bytes"]
    # For each of a sequence's six tokens, that is under a third of what a plain step may move.
    assert decode["costs"]["bytes_moved"] / 4 / 6 < 1.3 * (WEIGHTS + cache) / 3


def test_the_same_bits_cost_the_cache_no_sorting(config):
    """Where XLA cannot tell that a scatter's places are distinct, it sorts all that is stored."""
    settings = {"rollout.max_prompt_tokens": 2048, "batch.deterministic": True}
    store = in_a_compiler(config, "h100", 'setup.step("store")', **settings)
    assert store["costs"]["bytes_moved"] < store["resident_bytes"]["KV cache"]
    assert store["working_bytes"] < store["resident_bytes"]["prompts"]


def test_an_adapter_makes_a_decode_step_copy_no_weights(config):
    decode = in_a_compiler(config, "rtx4090", 'setup.step("decode")', **{"model.lora_rank": 16})
    cache = decode["resident_bytes"]["KV cache"]
    assert decode["costs"]["bytes_moved"] / 16 < 1.5 * (WEIGHTS + cache)  # A copy would triple it.
    assert decode["working_bytes"] < MATRIX


def test_weights_and_gradients_travel_a_layer_at_a_time_behind_arithmetic(on_four_gpus):
    gradient, costs = (on_four_gpus["steps"]["gradient"][x] for x in ("collectives", "costs"))
    assert gradient["all-gather"]["largest_bytes"] == 2 * MATRIX
    assert gradient["reduce-scatter"]["largest_bytes"] == 4 * MATRIX
    assert gradient["all-reduce"]["largest_bytes"] < MATRIX / 10
    assert [kind for kind, found in gradient.items() if found["synchronous"]] == []
    # Each pass begins or ends with a layer that has nothing to hide behind, of only four.
    assert costs["exposed_seconds"] < costs["exchange_seconds"] / 2
    assert on_four_gpus["steps"]["adamw"]["collectives"] == {}


def test_buffers_are_donated(on_four_gpus):
    donated = {"prefill": ["prompts"], "store": ["KV cache"], "decode": ["KV cache"]}
    for name, arrays in (
        donated | {"gradient": ["gradient"], "adamw": ["weights", "moments"]}
    ).items():
        step = on_four_gpus["steps"][name]
        more = step["donated_bytes"] - sum(step["resident_bytes"][x] for x in arrays)
        # Decoding also keeps 8 slots' sequences: 1 + 4 tokens, three counts and a key of two.
        assert more == (8 * 10 * 4 if name == "decode" else 0), name


def test_a_tpu_decodes_as_leanly_and_takes_our_flags(config):
    found = '[setup.step("decode"), setup.step("policy"), "splash_mha_dkv" in text("gradient")]'
    decode, policy, has_splash = in_a_compiler(config, "v5p:4", found)
    assert_lean(decode)
    assert has_splash and not decode["collectives"]
    assert policy["collectives"]["all-gather"]["largest_bytes"] == 2 * MATRIX


def test_a_step_moves_a_recurrent_state_three_times_and_copies_nothing(config, tmp_path):
    """One read finds the update, and a read and a write add it."""
    model = {"model_type": "qwen3_5_text", "vocab_size": 512, "hidden_size": 1024, "head_dim": 256}
    model |= {"intermediate_size": 1024, "num_attention_heads": 4, "num_key_value_heads": 1}
    model |= {"num_hidden_layers": 2, "layer_types": ["linear_attention", "full_attention"]}
    model |= {"linear_num_key_heads": 16, "linear_num_value_heads": 32}
    model |= {"linear_key_head_dim": 128, "linear_value_head_dim": 128}
    (tmp_path / "config.json").write_text(json.dumps(model))
    settings = {"model.name": str(tmp_path), "rollout.tasks": 8, "rollout.group_size": 8}
    decode = in_a_compiler(config, "a100-80gb:4", 'setup.step("decode")', **settings)
    resident = decode["resident_bytes"]
    state, cache = resident["recurrent state"], resident["KV cache"]
    # For 16 slots: 32 memories in float32, and three tokens of 64 heads in bfloat16.
    assert state == 16 * (32 * 128 * 128 * 4 + 3 * 64 * 128 * 2)
    assert decode["costs"]["data_loops"] == 0 and not decode["collectives"]
    assert decode["donated_bytes"] >= state + cache and decode["working_bytes"] < state / 4
    assert decode["costs"]["bytes_moved"] / 16 < 1.15 * (resident["snapshot"] + cache + 3 * state)


def test_a_v4_gathers_weights_behind_arithmetic(config):
    costs = in_a_compiler(config, "v4:4", 'setup.step("policy")["costs"]')
    assert costs["exposed_seconds"] < costs["exchange_seconds"] / 3


def test_float32_is_true_in_every_product(config):
    products = (
        '[x for name in setup.programs for x in text(name).splitlines() if "dot_general" in x]'
    )
    found = in_a_compiler(config, "a100-80gb:2", products, **{"model.dtype": "float32"})
    assert len(found) > 50 and all("precision = [HIGHEST, HIGHEST]" in x for x in found)
