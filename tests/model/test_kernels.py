"""The accelerators' kernels as a CPU can run them: splash interpreted, and cuDNN's reference."""

import dataclasses
import json
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax._src.cudnn import fused_attention_stablehlo

from uniopsd.cluster.cpu import CpuBackend
from uniopsd.cluster.kernel_check import decoding_errors
from uniopsd.cluster.kernel_choice import choose_kernel, with_sound_kernel
from uniopsd.errors import UserError
from uniopsd.model import kernels
from uniopsd.model.architecture import Attention
from uniopsd.model.attention import Window, plain_attention
from uniopsd.model.backend import Backend
from uniopsd.model.cache_contract import AttentionShape, StepTokens
from uniopsd.model.families import read_architecture
from uniopsd.model.hub.description import read_model_config
from uniopsd.model.mixer import packed_attention
from uniopsd.model.packing import Layout, batch_layout, pack_rows
from uniopsd.model.sharding import make_mesh
from uniopsd.model.spec import ModelSpec
from uniopsd.settings import freeze


def spec_with(kernel, dtype="float32"):
    architecture = read_architecture(read_model_config("builtin:household"))
    return ModelSpec(architecture, make_mesh(1, 1), architecture.vocab, dtype, kernel)


def with_gradients(attend, q, k, v, grad, dtype=jnp.float32):
    @jax.jit
    def run(q, k, v, grad):
        attended, backward = jax.vjp(attend, q, k, v)
        return attended, *backward(grad)

    return np.concatenate(run(*(x.astype(dtype) for x in (q, k, v, grad))), 2, dtype=np.float32)


@pytest.mark.parametrize("kernel", kernels.KERNELS)
@pytest.mark.parametrize(
    ("heads", "dtype", "tolerance", "window"),
    [
        ((6, 2, 24), "float32", 2e-5, 0),
        ((2, 1, 128), "bfloat16", 0.1, 0),
        ((2, 1, 24), "float32", 2e-5, 9),
    ],
)
def test_values_and_gradients_equal_plain_attention(kernel, heads, dtype, tolerance, window):
    rng = np.random.default_rng(1)
    stem = rng.integers(2, 90, 140, np.int32)
    prompts = [stem[:length] for length in (140, 30, 12, 25, 1, 135)] + [stem[::-1], stem[105:]]
    responses = [rng.integers(2, 90, rng.integers(2, 9), np.int32) for _ in prompts]
    layout = Layout(
        tokens=768,
        lane_tokens=256,
        sizes=1,
        longest=256,
        with_paths=kernels.KERNELS[kernel].needs_paths,
    )
    (batch,) = pack_rows(prompts, responses, layout, replicas=1)
    real = np.zeros(batch.pack.tokens.shape, bool)
    for place in batch.places:
        real[place.lane, place.path] = True
    assert real.sum() < sum(len(x.path) for x in batch.places), "Some tokens must be shared."

    counts = heads[0], heads[1], heads[1], heads[0]
    *arrays, grad = (rng.standard_normal((*real.shape, n, heads[2]), np.float32) for n in counts)
    arrays.append(grad * real[..., None, None])
    spec = spec_with(kernel)
    actual = with_gradients(
        lambda *x: packed_attention(spec, *x, batch.pack, window), *arrays, dtype
    )
    within = Window(window, jnp.asarray(batch.pack.positions)) if window else None
    expected = with_gradients(lambda *x: plain_attention(*x, batch.pack.ends, within), *arrays)
    np.testing.assert_allclose(actual[real], expected[real], atol=tolerance)
    assert np.isfinite(actual).all()


@pytest.mark.parametrize(("backward", "window"), [(False, 0), (True, 0), (True, 512)])
def test_the_memory_for_heads_that_cudnn_refuses_grows_only_in_step_with_the_lane(backward, window):
    spec = spec_with(
        choose_kernel("attention", "auto", "gpu", 8, "bfloat16", head_dim=256), "bfloat16"
    )

    def total(q, k, v, pack):
        def layer(q, _):
            return packed_attention(spec, q, k, v, pack, window), None

        # In a loop over layers, JAX computes ahead whatever all layers have in common.
        return (jax.lax.scan(layer, q, length=2)[0] ** 2).sum()

    def working_bytes(width):
        (batch,) = pack_rows([np.arange(width)], [np.arange(1)], Layout(width, width, 1, width), 1)
        q, k, v = (jax.ShapeDtypeStruct((1, width, n, 256), "bfloat16") for n in (8, 2, 2))
        function = jax.jit(jax.grad(total, (0, 1, 2)) if backward else total)
        return function.lower(q, k, v, batch.pack).compile().memory_analysis().temp_size_in_bytes

    # Even a mask of one byte for each pair of tokens would add 4 GB to the wider lane.
    assert working_bytes(65536) <= 16.1 * working_bytes(4096)


def cudnn_calls(monkeypatch, backward, kernel="cudnn"):
    """The calls for a lane of 4,096 tokens."""
    spec = spec_with(kernel, "bfloat16")
    layout = Layout(4096, 4096, sizes=1, longest=4096, with_paths=spec.kernel.needs_paths)
    (batch,) = pack_rows([np.arange(4000)], [np.arange(96)], layout, replicas=1)
    q, k, v = (jax.ShapeDtypeStruct((1, 4096, heads, 128), "bfloat16") for heads in (16, 2, 2))

    def total(q, k, v, pack):
        return packed_attention(spec, q, k, v, pack).sum()

    function = jax.grad(total, (0, 1, 2)) if backward else total
    return lowered_for_a_gpu(monkeypatch, function, q, k, v, batch.pack)


def lowered_for_a_gpu(monkeypatch, function, *arguments):
    """Each cuDNN call's name, settings, operands and results."""
    monkeypatch.setattr(fused_attention_stablehlo, "check_cudnn_version", lambda: 91200)
    monkeypatch.setattr(fused_attention_stablehlo, "check_compute_capability", lambda _: True)
    monkeypatch.setattr(kernels.cudnn, "_on_gpu", lambda: True)
    text = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    pattern = r'custom_call @(__cudnn\S+?)\(.*backend_config = "(.*?)".* : \((.*)\) -> \((.*)\)'
    return [
        (name, json.loads(settings.replace("\\22", '"')), operands.split(", "), results.split(", "))
        for name, settings, operands, results in re.findall(pattern, text)
    ]


@pytest.mark.parametrize("backward", [False, True])
def test_cudnn_gets_the_mask_and_computes_no_gradient_for_it(monkeypatch, backward):
    calls = cudnn_calls(monkeypatch, backward)
    forward = "__cudnn$fmhaScaleBiasSoftmax"
    assert [name for name, *_ in calls] == [forward, f"{forward}Backward"][: 1 + backward]
    mask = "tensor<1x1x4096x4096xbf16>"
    for _, settings, operands, results in calls:
        assert settings["cudnn_fmha_backend_config"]["mask_type"] == "CAUSAL"
        assert settings["cudnn_fmha_backend_config"]["fmha_scale"] == pytest.approx(128**-0.5)
        assert mask in operands and mask not in results
    if backward:  # The gradients of queries, keys and values, and a workspace.
        shapes = "1x16x4096x128xbf16", "1x2x4096x128xbf16", "1x2x4096x128xbf16", "0xui8"
        assert calls[1][3] == [f"tensor<{shape}>" for shape in shapes]


def test_cudnn_gets_rows_by_their_offsets_and_no_mask(monkeypatch):
    calls = cudnn_calls(monkeypatch, backward=True, kernel="cudnn_rows")
    assert [name for name, *_ in calls] == ["__cudnn$fmhaSoftmax", "__cudnn$fmhaSoftmaxBackward"]
    for _, settings, operands, _ in calls:
        config = settings["cudnn_fmha_backend_config"]
        assert (config["mask_type"], config["max_seg_per_batch"]) == ("PADDING_CAUSAL", 32)
        assert config["fmha_scale"] == pytest.approx(128**-0.5)
        assert operands[:3] == ["tensor<1x5120x16x128xbf16>"] * 3


def test_cudnn_decodes_from_the_pool_as_it_lies_with_a_groups_heads_as_queries(monkeypatch):
    pool = jax.ShapeDtypeStruct((16, 2, 2560, 128), "bfloat16")
    qkv = [jax.ShapeDtypeStruct((96, heads, 128), "bfloat16") for heads in (16, 2, 2)]
    tokens = StepTokens(*np.zeros((3, 96), np.int32), np.zeros(96, bool))

    def step(cache, qkv, tokens, table):
        return cache.attend(0, qkv, tokens, table, AttentionShape(run=6, chunk=64, context=1024))

    arguments = kernels.cudnn.SlotCache((pool,), (pool,)), qkv, tokens, np.zeros((16, 1), np.int32)
    calls = lowered_for_a_gpu(monkeypatch, step, *arguments)
    assert [operands[:2] for _, _, operands, _ in calls] == [
        ["tensor<32x48x1x128xbf16>", "tensor<32x2560x1x128xbf16>"],
        ["tensor<2x512x1x128xbf16>", "tensor<2x1024x1x128xbf16>"],
    ]
    assert {x["cudnn_fmha_backend_config"]["mask_type"] for _, x, *_ in calls} == {"PADDING"}


def test_a_lane_has_no_more_rows_than_its_kernel_takes():
    layout = batch_layout(freeze({}), spec_with("cudnn_rows"), longest=64)
    rows = [np.full(3, row, np.int32) for row in range(70)]
    assert [len(batch.places) for batch in pack_rows(rows, rows, layout, 1)] == [32, 32, 6]


@pytest.mark.parametrize(
    ("asked", "platform", "capability", "dtype", "head_dim", "chosen"),
    [
        ("auto", "gpu", 8, "bfloat16", 128, "cudnn"),
        ("auto", "gpu", 8, "float32", 128, "xla"),
        ("cudnn", "gpu", 8, "bfloat16", 256, "xla"),
        ("auto", "gpu", 9, "bfloat16", 256, "cudnn"),
        ("cudnn_rows", "gpu", 8, "bfloat16", 128, "xla"),
        ("cudnn_rows", "gpu", 9, "bfloat16", 128, "cudnn_rows"),
        ("auto", "tpu", 0, "bfloat16", 128, "splash"),
        ("splash", "tpu", 0, "float32", 128, "xla"),
        ("auto", "cpu", 0, "float32", 128, "xla"),
        ("cudnn", "cpu", 0, "float32", 16, "cudnn"),
    ],
)
def test_the_choice_of_kernel(caplog, asked, platform, capability, dtype, head_dim, chosen):
    assert choose_kernel("attention", asked, platform, capability, dtype, head_dim) == chosen
    assert ("so XLA computes" in caplog.text) == (asked != "auto" and chosen == "xla")


def test_another_platforms_kernel_is_refused():
    with pytest.raises(UserError, match="splash cannot run on a GPU"):
        choose_kernel("attention", "splash", "gpu", 9, "bfloat16", 128)


@pytest.mark.parametrize(
    ("kernel", "backend"), [("xla", Backend()), ("xla", CpuBackend()), ("cudnn", Backend())]
)
def test_each_cache_attends_as_the_definition_does_with_a_window_and_without(kernel, backend):
    spec = spec_with("xla")
    windowed = dataclasses.replace(spec.architecture, pattern=(Attention(), Attention(window=9)))
    spec = dataclasses.replace(
        spec, architecture=windowed, backend=backend, decode_attention=kernel
    )
    assert decoding_errors(spec)["decoding"] < 1e-5


def test_a_decoding_kernel_that_lets_a_token_see_its_drafts_gives_way(monkeypatch, caplog):
    def without_the_mask(q, k, v, mask, **options):
        return jax.nn.dot_product_attention(q, k, v, **options)

    monkeypatch.setattr(kernels.cudnn, "_attention", without_the_mask)
    spec = dataclasses.replace(spec_with("xla", "bfloat16"), decode_attention="cudnn")
    assert with_sound_kernel(spec).decode_attention == "xla"
    assert "in its decoding pass" in caplog.text


@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_a_sound_kernel_stays(caplog, dtype):
    spec = dataclasses.replace(spec_with("cudnn_rows", dtype), decode_attention="cudnn")
    assert with_sound_kernel(spec) == spec and not caplog.text


def ignores_the_tree(q, k, v, *_):
    return jax.nn.dot_product_attention(q, k, v, is_causal=True)


def loses_a_gradient(q, k, v, pack, *_):
    return plain_attention(q, jax.lax.stop_gradient(k), v, pack.ends)


def is_gone(*_):
    raise ImportError("no such kernel")


@pytest.mark.parametrize(
    ("kernel", "words"),
    [
        (ignores_the_tree, "in its forward pass"),
        (loses_a_gradient, "off by 100.0% in its gradient pass"),
        (lambda q, *_: q * jnp.nan, "off by nan%"),
        (is_gone, "cannot run (ImportError: no such kernel)"),
    ],
)
def test_a_faulty_kernel_gives_way_to_xla(monkeypatch, caplog, kernel, words):
    monkeypatch.setitem(kernels.KERNELS, "cudnn", kernels.Kernel(for_packs=kernel))
    spec = spec_with("cudnn", "bfloat16")
    assert with_sound_kernel(spec) == dataclasses.replace(spec, attention="xla")
    assert words in caplog.text
