import jax
import numpy as np
import pytest
import torch

from uniopsd.cluster.cpu.tiles import tiled_attention
from uniopsd.model.attention import Window, blocked_attention, plain_attention
from uniopsd.model.packing import Layout, pack_rows


def forest(rng):
    """Two lanes of prefix trees whose rows start and end inside tiles."""
    stem = rng.integers(0, 99, 150)
    prompts = [np.r_[stem[:n], rng.integers(0, 99, 60)] for n in (150, 140, 10, 0, 0, 0)]
    responses = [rng.integers(0, 99, n) for n in (10, 1, 30, 9, 20, 5)]
    (batch,) = pack_rows(prompts, responses, Layout(768, 384, 1, 384), 1)
    return batch


def row_by_row(batch, window, q, k, v):
    """PyTorch's causal attention over each row alone. Padding sees only itself."""
    out = v.repeat_interleave(2, dim=2)
    for place in batch.places:
        path = place.path.tolist()
        heads = (x[place.lane, path].transpose(0, 1)[None] for x in (q, k, v))
        band = torch.ones(len(path), len(path), dtype=bool).tril().triu(1 - (window or len(path)))
        attended = torch.nn.functional.scaled_dot_product_attention(
            *heads, attn_mask=band, enable_gqa=True
        )
        out[place.lane, path] = attended[0].transpose(0, 1)
    return out


@pytest.mark.parametrize("attention", [plain_attention, blocked_attention, tiled_attention])
@pytest.mark.parametrize("window", [0, 70])
def test_attention_over_trees_is_causal_attention_over_each_row(attention, window):
    rng = np.random.default_rng(0)
    batch = forest(rng)
    assert {place.lane for place in batch.places} == {0, 1}
    q, k, v, grad = (rng.standard_normal((2, 384, n, 8), np.float32) for n in (4, 2, 2, 4))
    within = Window(window, jax.numpy.asarray(batch.pack.positions)) if window else None

    @jax.jit
    def ours(q, k, v):
        out, backward = jax.vjp(lambda *x: attention(*x, batch.pack.ends, within), q, k, v)
        return out, *backward(grad)

    inputs = [torch.tensor(x, requires_grad=True) for x in (q, k, v)]
    out = row_by_row(batch, window, *inputs)
    expected = out.detach(), *torch.autograd.grad(out, inputs, torch.tensor(grad))
    for found, wanted in zip(ours(q, k, v), expected, strict=True):
        np.testing.assert_allclose(found, wanted, atol=2e-5)
