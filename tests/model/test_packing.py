import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests import models
from uniopsd.cluster.cpu import CpuBackend
from uniopsd.learn.optimiser import mean_gradient
from uniopsd.learn.scores import Scorer
from uniopsd.model.packing import Layout, pack_rows
from uniopsd.records import Example

# So few tokens that rows often share a prefix, or are equal.
ids = st.lists(st.integers(0, 2), min_size=1, max_size=12).map(lambda x: np.array(x, np.int32))
rows = st.lists(st.tuples(ids, ids), min_size=1, max_size=30)
layouts = st.builds(
    Layout,
    tokens=st.sampled_from([8, 32, 100]),
    lane_tokens=st.sampled_from([8, 32]),
    sizes=st.integers(1, 4),
    longest=st.just(24),
    share_prefixes=st.booleans(),
    with_paths=st.booleans(),
)


@given(rows, layouts, st.integers(1, 3))
def test_each_row_is_packed_once_and_sees_exactly_its_own_past(rows, layout, replicas):
    prompts, responses = zip(*rows, strict=True)
    allowed = layout.shapes(max(len(p) + len(r) - 1 for p, r in rows))
    placed = []
    for batch in pack_rows(prompts, responses, layout, replicas):
        pack = batch.pack
        assert (len(pack.tokens) / replicas, pack.tokens.shape[1]) in allowed
        assert (pack.sources >= 0).sum() == sum(len(responses[x.row]) for x in batch.places)
        for row, lane, path, targets, _ in batch.places:
            whole = np.concatenate(rows[row])
            assert pack.tokens[lane, path].tolist() == whole[:-1].tolist()
            assert pack.positions[lane, path].tolist() == list(range(len(path)))
            assert pack.targets[lane, targets].tolist() == responses[row].tolist()
            assert pack.sources[lane, targets].tolist() == path[len(prompts[row]) - 1 :].tolist()
            for depth, token in enumerate(path):
                visible = np.flatnonzero(pack.ends[lane, : token + 1] > token)
                assert visible.tolist() == path[: depth + 1].tolist()
            placed.append(row)
    assert sorted(placed) == list(range(len(rows)))


@given(rows)
def test_a_lane_stores_each_distinct_prefix_once(rows):
    (batch,) = pack_rows(*zip(*rows, strict=True), Layout(1024, 1024, 1, 24), 1)
    wholes = [np.concatenate(row).tolist() for row in rows]
    prefixes = {tuple(whole[:n]) for whole in wholes for n in range(1, len(whole))}
    assert len({token for place in batch.places for token in place.path}) == len(prefixes)


def test_the_last_pack_is_the_smallest_that_holds_the_rest():
    prompts = [np.full(30, row, np.int32) for row in range(5)]
    batches = pack_rows(prompts, [np.zeros(1, np.int32)] * 5, Layout(128, 32, 4, 32), 1)
    assert [batch.pack.tokens.shape for batch in batches] == [(4, 32), (1, 32)]


def test_a_lanes_last_rows_are_chosen_to_fill_it():
    # In sorted order these take three lanes of 128: 50 + 50, 40 + 38 + 40, and 38.
    prompts = [np.full(n, row, np.int32) for row, n in enumerate([50, 50, 40, 38, 40, 38])]
    batches = pack_rows(prompts, [np.zeros(1, np.int32)] * 6, Layout(128, 128, 1, 128), 1)
    assert [[len(x.path) for x in batch.places] for batch in batches] == [[50, 40, 38]] * 2


def weighted_loss(logprobs, entropy, targets):
    return {"total": targets[0] * logprobs - 0.1 * entropy}


@pytest.fixture(scope="module")
def judged(tmp_path_factory):
    """Our model, some rows, and transformers' scores and gradients for one row at a time."""
    model, folder = models.random_model(), tmp_path_factory.mktemp("model")
    model.save_pretrained(folder)
    rng, examples, scores, total = np.random.default_rng(0), [], [], 0
    for prompt, response in zip(*models.random_rows(24), strict=True):
        factors = rng.standard_normal(len(response), np.float32)
        distribution = models.torch_distribution(model, prompt, response)
        logprobs = distribution[range(len(response)), response.tolist()]
        total += logprobs @ logprobs.new_tensor(factors)
        total += 0.1 * (distribution.exp() * distribution).sum()
        examples.append(Example(prompt, response, (factors,)))
        scores.append(logprobs.detach().numpy())
    (total / sum(map(len, scores))).backward()
    layers = model.model.layers
    gradients = {
        "embed": model.model.embed_tokens.weight.grad,
        "layers.k.kernel": [layer.self_attn.k_proj.weight.grad.T for layer in layers],
        "layers.down.kernel": [layer.mlp.down_proj.weight.grad.T for layer in layers],
    }
    return *models.load(folder), examples, np.concatenate(scores), gradients


@pytest.mark.parametrize(
    "layout",
    [Layout(64, 32, 1, 32, share_prefixes=False), Layout(256, 256, 1, 32)],
    ids=["many narrow packs", "one tiled tree"],
)
def test_packing_and_sharing_change_no_score_and_no_gradient(judged, layout):
    spec, weights, examples, scores, gradients = judged
    spec = dataclasses.replace(spec, backend=CpuBackend())
    prompts, responses, *_ = zip(*examples, strict=True)
    found = Scorer(spec, layout, 1.0).logprobs(weights, prompts, responses)
    np.testing.assert_allclose(np.concatenate(found), scores, atol=2e-5)
    gradient, _ = mean_gradient(spec, layout, weighted_loss, weights, {}, examples)
    for name, expected in gradients.items():
        np.testing.assert_allclose(gradient[name], np.stack(list(expected)), atol=5e-6)
