"""The accelerators' kernels, interpreted on the CPU, against the plain definition."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from uniopsd.model.architecture import read_architecture
from uniopsd.model.attention import packed_attention, plain_attention
from uniopsd.model.hub.source import read_model_config
from uniopsd.model.kernels import fused_attention
from uniopsd.model.packing import Layout, pack_rows
from uniopsd.model.sharding import make_mesh
from uniopsd.model.spec import ModelSpec

pytestmark = pytest.mark.parametrize("kernel", ["pallas", "splash"])


def random_heads(lanes, tokens, heads, kv_heads, dim):
    """Queries, keys, values, and a gradient of the result."""
    rng = np.random.default_rng(0)
    counts = heads, kv_heads, kv_heads, heads
    return [rng.standard_normal((lanes, tokens, count, dim), np.float32) for count in counts]


def with_gradients(attend, q, k, v, grad, dtype=jnp.float32):
    @jax.jit
    def run(q, k, v, grad):
        attended, backward = jax.vjp(attend, q, k, v)
        return attended, *backward(grad)

    return np.concatenate(run(*(x.astype(dtype) for x in (q, k, v, grad))), 2, dtype=np.float32)


@pytest.mark.parametrize(
    ("sizes", "heads", "dtype", "tolerance"),
    [
        ([[1, 4, 3], [8]], (2, 2, 8), jnp.float32, 2e-5),  # narrower than any block
        ([[100, 1, 170, 29], [300]], (6, 2, 24), jnp.float32, 2e-5),  # segments across blocks
        ([[130, 126]], (2, 1, 128), jnp.bfloat16, 0.06),  # as on an accelerator
    ],
)
def test_values_and_gradients_equal_plain_attention(kernel, sizes, heads, dtype, tolerance):
    segments = np.array([np.repeat(np.arange(len(lane)), lane) for lane in sizes], np.int32)
    ends = np.array([np.repeat(np.cumsum(lane), lane) for lane in sizes], np.int32)
    arrays = random_heads(*segments.shape, *heads)
    fused = functools.partial(fused_attention, kernel, segments=segments)
    expected = with_gradients(functools.partial(plain_attention, ends=ends), *arrays)
    np.testing.assert_allclose(with_gradients(fused, *arrays, dtype), expected, atol=tolerance)


def test_shared_prefixes_equal_plain_attention(kernel):
    rng = np.random.default_rng(1)
    stem = rng.integers(2, 90, 30, np.int32)
    prompts = [stem[:length] for length in (30, 30, 12, 25, 1, 30)] + [stem[::-1], stem[5:]]
    responses = [rng.integers(2, 90, rng.integers(2, 9), np.int32) for _ in prompts]
    layout = Layout(tokens=256, lane_tokens=128, sizes=1, longest=128, fused=True)
    (batch,) = pack_rows(prompts, responses, layout, replicas=1)
    real = np.zeros(batch.pack.tokens.shape, bool)
    for place in batch.places:
        real[place.lane, place.path] = True
    assert real.sum() < (batch.pack.paths >= 0).sum(), "Some tokens must be shared."

    *arrays, grad = random_heads(*real.shape, 4, 2, 16)
    arrays.append(grad * real[..., None, None])
    architecture = read_architecture(read_model_config("builtin:household"))
    spec = ModelSpec(architecture, make_mesh(1, 1), architecture.vocab, attention=kernel)
    actual = with_gradients(lambda *qkv: packed_attention(spec, *qkv, batch.pack), *arrays)
    expected = with_gradients(functools.partial(plain_attention, ends=batch.pack.ends), *arrays)
    np.testing.assert_allclose(actual[real], expected[real], atol=2e-5)
    assert np.isfinite(actual).all()
