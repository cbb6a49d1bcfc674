"""PPO's loss, its gradient and AdamW against a few lines of PyTorch."""

import copy

import numpy as np
import pytest
import torch

from tests import models
from uniopsd.config import LossConfig, OptimConfig
from uniopsd.learn import minibatches, optimiser
from uniopsd.learn.losses import PolicyLoss, Targets, imitation_loss
from uniopsd.model.packing import Layout, pack_rows
from uniopsd.model.spec import new_learner
from uniopsd.records import Example

SCORING = {"temperature": 0.7, "real_tokens": 90}
LOSS = LossConfig(kl=0.3, entropy=0.1)
# A larger epsilon keeps Adam from magnifying the rounding of gradients that are nearly 0.
OPTIM = OptimConfig(learning_rate=1e-3, weight_decay=0.1, epsilon=1e-5, max_grad_norm=0.5)


def make_examples(model, longest):
    """Rows that share prefixes, with ratios on every side of both clips."""
    rng, examples = np.random.default_rng(0), []
    for prompt, response in zip(*models.random_rows(13, longest), strict=True):
        current = models.torch_logprobs(model, prompt, response, **SCORING).detach().numpy()
        advantages, drift, offset = rng.normal(size=(3, len(response))).astype(np.float32)
        targets = Targets(advantages, current - drift, current + offset, current)
        examples.append(Example(prompt, response, targets))
    return examples


def torch_terms(model, examples):
    distribution = torch.cat(
        [models.torch_distribution(model, *x[:2], **SCORING) for x in examples]
    )
    tokens = np.concatenate([x.response_ids for x in examples]).tolist()
    logprobs = distribution[range(len(tokens)), tokens]
    a, behaviour, reference, _ = torch.tensor(np.concatenate([x.targets[:4] for x in examples], 1))
    ratio, x = (logprobs - behaviour).exp(), reference - logprobs
    assert ((ratio > 3) & (a < 0)).any()
    policy = torch.max(-a * ratio, -a * ratio.clamp(0.8, 1.2))
    policy = torch.where(a < 0, torch.min(policy, -3 * a), policy).mean()
    entropy = -(distribution.exp() * distribution).sum(-1).mean()
    kl = (x.exp() - x - 1).clamp(-10, 10).mean()
    return {"total": policy - 0.1 * entropy + 0.3 * kl, "entropy": entropy, "kl": kl}


def as_ours(model, folder, value=lambda parameter: parameter):
    """A value for each of the model's parameters, under our names and in our layout."""
    twin = copy.deepcopy(model)
    for target, parameter in zip(twin.parameters(), model.parameters(), strict=True):
        target.data = value(parameter).detach().clone()
    twin.save_pretrained(folder)
    return {name: np.array(x) for name, x in models.load(folder)[1].items()}


@pytest.mark.parametrize(
    ("longest", "layout", "unroll", "one_pack"),
    [
        (20, Layout(512, 64, 1, 512), True, True),
        (20, Layout(64, 32, 1, 512, share_prefixes=False), False, False),
        (300, Layout(384, 384, 1, 384), False, False),
        (300, Layout(1024, 1024, 1, 1024), True, True),
    ],
    ids=["short unrolled", "short scanned and cut", "tiled scanned and cut", "tiled unrolled"],
)
def test_two_ppo_steps_match_pytorch(tmp_path, longest, layout, unroll, one_pack):
    model = models.random_model(tied=unroll)
    model.save_pretrained(tmp_path)
    spec, weights = models.load(
        tmp_path, real_tokens=90, head_tokens=8, unroll=unroll, remat=not unroll
    )
    examples, learner = make_examples(model, longest), new_learner(spec, weights)
    packs = list(pack_rows([x[0] for x in examples], [x[1] for x in examples], layout, 1))
    assert (len(packs) == 1) == one_pack
    adamw = torch.optim.AdamW(model.parameters(), lr=1e-3, eps=1e-5, weight_decay=0.1)

    for minibatch in (examples, examples[:-3]):
        adamw.zero_grad()
        expected = torch_terms(model, minibatch)
        expected["total"].backward()
        gradient, terms = optimiser.mean_gradient(
            spec, layout, PolicyLoss(LOSS), learner.weights, {}, minibatch, 0.7
        )
        for name, value in expected.items():
            assert terms[name] == pytest.approx(value.item(), rel=1e-4)
        for name, slope in as_ours(model, tmp_path / "gradient", lambda x: x.grad).items():
            error = np.abs(gradient[name] - slope).max()
            assert error < 1e-4 * np.abs(slope).max() + 1e-7, name

        expected_norm = torch.nn.utils.clip_grad_norm_(model.parameters(), 0.5).item()
        adamw.step()
        learner, norm = optimiser.apply_gradient(
            spec, OPTIM, learner, gradient, terms["total"], 1e-3
        )
        assert norm == pytest.approx(expected_norm, rel=1e-4)
        assert norm > 0.5
        for name, weight in as_ours(model, tmp_path / "stepped").items():
            np.testing.assert_allclose(learner.weights[name], weight, atol=5e-6, err_msg=name)


@pytest.mark.parametrize(("update", "share"), [(1, 0), (2, 1 / 15), (16, 1), (99, 1)])
def test_warm_up_starts_from_zero(update, share):
    rate = minibatches.learning_rate(OptimConfig(warmup_updates=15), update)
    assert rate == pytest.approx(1e-6 * share)
    assert minibatches.learning_rate(OptimConfig(), update) == 1e-6


def test_a_repeated_pattern_of_layers_gets_pytorchs_gradient_on_one_device(tmp_path):
    """As in every released Qwen3.5, some weights are in one layer of a repeat and some in all."""
    model = models.random_model("qwen3_5_text", num_hidden_layers=4)
    model.save_pretrained(tmp_path)
    spec, weights = models.load(tmp_path)
    prompt, response = np.arange(2, 9, dtype=np.int32), np.arange(20, 25, dtype=np.int32)
    (-models.torch_logprobs(model, prompt, response).mean()).backward()
    layout = Layout(16, 16, 1, 16, with_paths=True)
    examples = [Example(prompt, response)]
    gradient, _ = optimiser.mean_gradient(spec, layout, imitation_loss, weights, {}, examples)
    for name, slope in as_ours(model, tmp_path / "gradient", lambda x: x.grad).items():
        np.testing.assert_allclose(gradient[name], slope, atol=2e-5, rtol=1e-3, err_msg=name)


def test_a_packs_gradient_is_added_in_place(tmp_path):
    """The weights outweigh the activations here, so a second sum would show."""
    sizes = {"hidden_size": 128, "intermediate_size": 1024, "num_hidden_layers": 12}
    models.random_model("llama", **sizes).save_pretrained(tmp_path)
    spec, weights = models.load(tmp_path)
    row = [np.arange(2, 6, dtype=np.int32)]
    (batch,) = pack_rows(row, row, Layout(16, 16, 1, 16), 1)

    def loss(logprobs, entropy, targets):
        return {"total": logprobs}

    arguments = weights, weights, {}, batch.pack, (), np.float32(1), np.float32(1)
    memory = optimiser.add_gradient.lower(spec, loss, *arguments).compile().memory_analysis()
    assert memory.temp_size_in_bytes < sum(weight.nbytes for weight in weights.values())
