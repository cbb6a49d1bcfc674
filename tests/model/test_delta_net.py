"""The chunked delta rule over trees, against a token-by-token recurrence over each row alone."""

import types

import jax
import numpy as np
import pytest
import torch
import torch.nn.functional as F

from uniopsd.model.kinds.delta_net import DeltaInputs, DeltaNet
from uniopsd.model.packing import Layout, pack_rows
from uniopsd.model.recurrence import packed_recurrence, prefill_recurrence
from uniopsd.model.sharding import make_mesh

KEY_HEADS, HEADS, KEY, VALUE, TAPS = 2, 4, 8, 6, 4
KIND = DeltaNet(KEY_HEADS, HEADS, KEY, VALUE, TAPS)


@pytest.fixture(scope="module")
def spec():
    return types.SimpleNamespace(mesh=make_mesh(1, 1))


def forest(with_paths=True):
    """Rows of one token and of several chunks, which branch within chunks and near their starts."""
    rng = np.random.default_rng(0)
    stem = rng.integers(0, 99, 150)
    sizes = (150, 30), (140, 2), (2, 70), (1, 0), (0, 64), (0, 1), (0, 2), (0, 200), (150, 0)
    prompts = [np.r_[stem[:shared], rng.integers(0, 99, own)] for shared, own in sizes]
    layout = Layout(1024, 512, 1, 512, with_paths=with_paths)
    (batch,) = pack_rows(prompts, [np.zeros(1, np.int32)] * len(sizes), layout, 1)
    assert {place.lane for place in batch.places} == {0, 1}
    return batch


def random_inputs(rate, alike=0.0):
    """`alike` is added to all keys. Parallel keys make the triangular system hardest."""
    rng = np.random.default_rng(1)

    def normal(*shape):
        return rng.standard_normal(shape, np.float32)

    q, k, v = (normal(2, 512, *x) for x in [(KEY_HEADS, KEY), (KEY_HEADS, KEY), (HEADS, VALUE)])
    g = -rate * np.exp(normal(2, 512, HEADS))
    beta = 1 / (1 + np.exp(-normal(2, 512, HEADS) - alike))
    taps = tuple(normal(TAPS, *x.shape[2:]) for x in (q, k, v))
    return DeltaInputs(q, k + alike, v, g, beta, taps)


def one_row(q, k, v, g, beta, taps):
    """The outputs and the last memory."""

    def convolved(x, weights):
        channels = F.pad(x.flatten(1).T, (TAPS - 1, 0))
        kernel = weights.flatten(1).T[:, None]
        return F.silu(F.conv1d(channels, kernel, groups=len(kernel))).T.reshape(x.shape)

    q, k, v = map(convolved, (q, k, v), taps)
    q, k = (x / (x.square().sum(-1, keepdim=True) + 1e-6).sqrt() for x in (q, k))
    q, k = (x.repeat_interleave(HEADS // KEY_HEADS, 1) for x in (q / KEY**0.5, k))
    memory, outputs = torch.zeros(HEADS, KEY, VALUE, dtype=v.dtype), []
    for t in range(len(v)):
        memory = memory * g[t].exp()[:, None, None]
        error = v[t] - (memory * k[t, :, :, None]).sum(1)
        memory = memory + beta[t, :, None, None] * k[t, :, :, None] * error[:, None]
        outputs.append((memory * q[t, :, :, None]).sum(1))
    return torch.stack(outputs), memory


def in_torch(inputs):
    return jax.tree.map(lambda x: torch.tensor(x, dtype=torch.float64, requires_grad=True), inputs)


def of_row(inputs, place):
    return one_row(*inputs.map_tokens(lambda x: x[place.lane, place.path.tolist()]))


@pytest.mark.parametrize(
    ("rate", "alike"), [(0.003, 0), (0.003, 8), (30, 0)], ids=["slow", "parallel keys", "fast"]
)
def test_values_and_gradients_are_those_of_each_row_alone(spec, rate, alike):
    batch, inputs = forest(), random_inputs(rate, alike)
    exact = in_torch(inputs)
    expected = torch.zeros(inputs.v.shape, dtype=torch.float64)
    real = np.zeros((2, 512, 1, 1), bool)
    for place in batch.places:
        expected[place.lane, place.path.tolist()] = of_row(exact, place)[0]
        real[place.lane, place.path] = True
    assert real.sum() < sum(len(place.path) for place in batch.places), "Tokens must be shared."
    grad = np.random.default_rng(2).standard_normal(inputs.v.shape, np.float32)
    gradients = torch.autograd.grad(expected, jax.tree.leaves(exact), torch.tensor(grad).double())

    @jax.jit
    def ours(inputs, pack):
        outputs, backward = jax.vjp(lambda x: packed_recurrence(spec, KIND, x, pack) * real, inputs)
        return outputs, *jax.tree.leaves(backward(grad))

    wanted = expected.detach(), *gradients
    for found, value in zip(ours(inputs, batch.pack), wanted, strict=True):
        np.testing.assert_allclose(found, value, atol=2e-4 * value.abs().max().item())


def test_a_prefill_gives_the_state_at_the_end_of_each_row(spec):
    batch, inputs = forest(), random_inputs(0.003)
    last = np.array([[512 * place.lane + place.path[-1] for place in batch.places]], np.int32)
    _, states = jax.jit(lambda *x: prefill_recurrence(spec, KIND, *x))(inputs, batch.pack, last)
    for row, place in enumerate(batch.places):
        memory = of_row(in_torch(inputs), place)[1].detach()
        np.testing.assert_allclose(states.memory[row], memory, atol=2e-5)
        newest = place.path[1 - TAPS :]
        for recent, given in zip(states.recent, inputs.qkv, strict=True):
            np.testing.assert_array_equal(recent[row, -len(newest) :], given[place.lane, newest])


def test_a_pack_without_paths_is_refused(spec):
    with pytest.raises(ValueError, match="with_paths"):
        packed_recurrence(spec, KIND, random_inputs(1), forest(with_paths=False).pack)
