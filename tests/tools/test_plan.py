import collections
import dataclasses
import math
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from uniopsd import cli
from uniopsd.errors import UserError
from uniopsd.model.packing import batch_layout, pack_rows
from uniopsd.settings import load_config
from uniopsd.text.chat import Limits
from uniopsd.tools.plan import compiler, hardware
from uniopsd.tools.plan.account import account, set_up
from uniopsd.tools.plan.costs import Costs, collectives, costs_of
from uniopsd.tools.plan.hardware import Chip, Hardware, parse_hardware
from uniopsd.tools.plan.hlo import Module
from uniopsd.tools.plan.roofline import Lengths, Roofline
from uniopsd.tools.plan.text import as_text

QWEN_3B = 3_085_938_688  # parameters
ADAPTER = 36 * 16 * (2 * (2048 + 2048) + 2 * (2048 + 256) + 3 * (2048 + 11008))  # at rank 16
SLOT = 2 * 36 * 2560 * 2 * 128 * 2  # keys and values, layers, tokens, KV heads, dim, bytes


def on_one_device(name="alfworld_3b", **settings):
    settings = {key.replace("__", "."): value for key, value in settings.items()}
    return set_up(load_config(name, {"model.dtype": "bfloat16"} | settings), Hardware("cpu", 1))


def test_resident_arrays_are_all_counted():
    programs = on_one_device("alfworld_3b:stepopsd").programs
    state = {"weights": 4 * QWEN_3B, "moments": 8 * QWEN_3B, "reference": 2 * QWEN_3B}
    sampling = {"stale teacher": 2 * QWEN_3B, "snapshot": 2 * QWEN_3B, "KV cache": 64 * SLOT}
    assert programs["decode"].resident_bytes == state | sampling
    learning = {"stale teacher": 4 * QWEN_3B, "gradient": 4 * QWEN_3B}
    assert programs["gradient"].resident_bytes == state | learning


def test_under_a_lag_the_sampler_stays_while_the_update_learns():
    resident = on_one_device(rollout__lag=1).programs["gradient"].resident_bytes
    assert (resident["lagged"], resident["sampler"]) == (2 * QWEN_3B, 2 * QWEN_3B + 64 * SLOT)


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


def test_the_estimate_follows_the_rules_of_thumb_and_counts_the_programs_costs():
    """Training takes 6 operations per weight and token. A response of 96 tokens takes 12 of a
    CPU's bursts of 8 and waits out one more, with one of a slot's 20 blocks in use.
    """
    limits = {"rollout__max_prompt_tokens": 2464, "rollout__max_response_tokens": 96}
    shapes = on_one_device(
        model__remat="never", rollout__tasks=1, env__max_turns=1, **limits
    ).shapes
    chip, lengths = Chip("gpu", 0, flops=1e12, bandwidth=1e12, link=1), Lengths(1, 1, 96)
    costs = collections.defaultdict(Costs)
    expected = 6 * QWEN_3B * 8 * 97 / 1e12
    assert Roofline(shapes, chip, lengths, costs).learn() == pytest.approx(expected, rel=0.01)
    chip = dataclasses.replace(chip, flops=1e18)
    costs["decode"] = Costs(8 * (2 * QWEN_3B + 64 * SLOT), data_loops=99, exposed_seconds=0.5)
    burst = 8 * (2 * QWEN_3B + 64 * SLOT / 20) / 1e12 + 99 * 1e-4 + 0.5
    assert Roofline(shapes, chip, lengths, costs).rollout() == pytest.approx(13 * burst, rel=1e-3)


PROGRAM = """
%update (a: f32[1000], b: f32[10], i: s32[]) -> f32[1000] {
  %a = f32[1000]{0} parameter(0)
  %b = f32[10]{0} parameter(1)
  ROOT %put = f32[1000]{0} dynamic-update-slice(%a, %b)
}

%unknown (p: pred[]) -> pred[] {
  ROOT %p = pred[] parameter(0)
}

%body (x: f32[10,10]) -> f32[10,10] {
  %x = f32[10,10]{1,0} parameter(0)
  %go = (f32[10,10]{1,0}, f32[20,10]{1,0}) all-gather-start(%x), channel_id=1, dimensions={0}
  %y = f32[10,10]{1,0} dot(%x, %x), lhs_contracting_dims={1}, rhs_contracting_dims={0}
  %whole = f32[20,10]{1,0} all-gather-done(%go)
  ROOT %inner = pred[] while(%x), condition=%unknown, body=%unknown
}

ENTRY %main (big: f32[1000], small: f32[10]) -> f32[10] {
  %big = f32[1000]{0} parameter(0)
  %small = f32[10]{0} parameter(1)
  %changed = f32[1000]{0} fusion(%big, %small), kind=kLoop, calls=%update
  %part = f32[10]{0} slice(%changed), slice={[0:10]}
  %loop = f32[10,10] while(%big), condition=%unknown, body=%body, backend_config={"known_trip_count":{"n":"3"}}
  ROOT %sum = f32[10]{0:T(128)} all-reduce(%part), channel_id=3, to_apply=%add
}
"""  # noqa: E501


def test_costs_are_read_from_a_program(monkeypatch):
    """A round's product takes 20 s of the 40 that its gather needs. The final sum takes 4 s."""
    monkeypatch.setitem(hardware.CHIPS, "slow", Chip("gpu", 0, flops=100, bandwidth=1e9, link=10))
    module = Module(PROGRAM)
    assert vars(costs_of(module, Hardware("slow", 2))) == pytest.approx(
        {
            "bytes_moved": 40 + 80 + 3 * 1200,
            "flops": 3 * 2000,
            "data_loops": 3,
            "exchange_seconds": 3 * 40 + 4,
            "exposed_seconds": 3 * 20 + 4,
        }
    )
    assert collectives(module) == {
        "all-gather": {"count": 1, "synchronous": 0, "largest_bytes": 800},
        "all-reduce": {"count": 1, "synchronous": 1, "largest_bytes": 40},
    }


def test_typical_lengths_are_the_recorded_means_for_the_papers_limits():
    assert Lengths.typical(50, Limits(2048, 512, 2048)) == (32, 467, 238)
    assert Lengths.typical(1, Limits(8, 1, 8)) == (1, 2, 1)


def test_scoring_holds_one_rounded_copy_of_the_weights_that_are_not_rounded_yet():
    programs = on_one_device().programs
    assert programs["policy"].resident_bytes["snapshot"] == 2 * QWEN_3B
    assert "snapshot" not in programs["reference"].resident_bytes


def test_hardware_names_and_slices():
    assert parse_hardware("RTX-4090:2") == Hardware("rtx4090", 2)
    assert parse_hardware("24GB").chip.memory == 24 * 10**9
    assert parse_hardware(" H100") == Hardware("h100", 1)
    assert hardware.tpu_slice(Hardware("v6e", 8)) == [2, 4]
    slices = [hardware.tpu_slice(Hardware("v5p", count)) for count in (1, 8, 9, 32, 128)]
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


@pytest.mark.parametrize(
    ("needed", "asked"), [("==0.0.53.*", "~=0.0.53.0"), ("==0.0.9", "==0.0.9")]
)
def test_the_install_command_allows_each_libtpu_that_jax_does(monkeypatch, needed, asked):
    monkeypatch.setattr(
        "importlib.metadata.requires", lambda _: [f'libtpu{needed}; extra == "tpu"']
    )
    assert f"libtpu{asked}" in hardware.install_command("tpu").split()


@pytest.mark.parametrize(
    ("chip", "own", "other"), [("v5p", "libtpu", "cuda"), ("h100", "cuda", "libtpu")]
)
def test_a_missing_compiler_comes_with_its_own_install_command(monkeypatch, chip, own, other):
    monkeypatch.setattr(hardware, "PLUGINS", Path("/absent"))
    monkeypatch.setattr("importlib.util.find_spec", lambda _: None)
    with pytest.raises(UserError, match=f"pip install .*--target /absent .*{own}") as refusal:
        hardware.child_environment(Hardware(chip, 8))
    assert other not in str(refusal.value).partition("--target")[2]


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

    assert (
        compiler._compile(TooLarge(), 100 * 2**30, Hardware("v5p", 1))["working_bytes"]
        == 13.5 * 2**30
    )


def test_a_second_model_is_resident_throughout_and_scores_with_its_own_sizes():
    programs = on_one_device("alfworld_3b_distil").programs
    qwen_7b = 7_615_616_512
    assert {program.resident_bytes["teacher"] for program in programs.values()} == {2 * qwen_7b}
    assert programs["teacher"].arguments[0].architecture.parameters == qwen_7b
