"""Settings that any method can use, against their definitions in PyTorch or by hand."""

import numpy as np
import pytest
import torch

from tests import models
from uniopsd.config import OptimConfig
from uniopsd.learn import teachers
from uniopsd.learn.losses import PolicyLoss
from uniopsd.learn.minibatches import learning_rate, loss_settings, minibatches
from uniopsd.learn.optimiser import mean_gradient
from uniopsd.methods import Experience, placebo
from uniopsd.records import Episode, Peer, Row, Scores, Turn
from uniopsd.rollout.resampling import with_signal
from uniopsd.settings import freeze

LIMIT = 9


def by_definition(method, logprobs, behaviour, sampled, advantages):
    losses = []
    for lp, lb, ls, advantage in zip(logprobs, behaviour, sampled, advantages, strict=True):
        lb, ls, advantage = (torch.tensor(x) for x in (lb, ls, advantage))
        ratio, (low, high) = (lp - lb).exp(), {"dapo": (0.8, 1.28)}.get(method, (0.8, 1.2))
        if method == "gspo":
            ratio = (lp - lp.detach()).exp() * (lp - lb).mean().exp().detach()
            low, high = 0.95, 1.05
        surrogate = torch.minimum(ratio * advantage, ratio.clamp(low, high) * advantage)
        losses.append(-surrogate * ((lb - ls).exp().clamp(max=1.1) if method == "grpo" else 1))
    if method == "gspo":
        return torch.stack([x.mean() for x in losses]).mean()
    return torch.cat(losses).sum() / (
        len(losses) * LIMIT if method == "dr_grpo" else sum(map(len, losses))
    )


@pytest.mark.parametrize(
    ("method", "settings"),
    [
        ("dapo", {}),
        ("gspo", {"loss.clip": 0.05, "loss.clip_high": 0.05}),
        ("dr_grpo", {}),
        ("grpo", {"loss.importance_cap": 1.1}),
    ],
)
def test_the_loss_and_its_gradient(tmp_path, method, settings):
    (model := models.random_model()).save_pretrained(tmp_path)
    (spec, weights), rng = models.load(tmp_path), np.random.default_rng(0)
    prompts, responses = models.random_rows(11)
    logprobs = [models.torch_logprobs(model, *x) for x in zip(prompts, responses, strict=True)]
    behaviour, sampled, advantages = (
        [np.float32(x.detach().numpy() * keep + rng.normal(0, 0.2, len(x))) for x in logprobs]
        for keep in (1, 1, 0)
    )
    turns = [
        Turn("", p, False, "", "", r, s)
        for p, r, s in zip(prompts, responses, sampled, strict=True)
    ]
    rows = [Row(Episode("", "", 0, [], turns=turns), i, "", 0, 0) for i in range(len(turns))]
    scores = [Scores(x, x, 0 * x, "", None) for x in behaviour]
    config = freeze(
        {}, {"method": method, "loss.kl": 0, "loss.entropy": 0, "optim.epochs": 2} | settings
    )
    first, again = minibatches(rows, scores, advantages, config, LIMIT)
    gradient, terms = mean_gradient(
        spec, models.LAYOUT, PolicyLoss(config.loss), weights, {}, first
    )
    (expected := by_definition(method, logprobs, behaviour, sampled, advantages)).backward()
    assert again is first and terms["total"] == pytest.approx(expected.item(), abs=1e-6)
    np.testing.assert_allclose(gradient["norm.scale"], model.model.norm.weight.grad, atol=1e-6)


@pytest.mark.parametrize(
    ("schedule", "rates"),
    [("linear", [0, 0.5, 1, 0.775, 0.55, 0.1]), ("cosine", [0, 0.5, 1, 0.8682, 0.55, 0.1])],
)
def test_schedules(schedule, rates):
    config = OptimConfig(
        1.0, warmup_updates=2, schedule=schedule, schedule_updates=6, final_share=0.1
    )
    assert [learning_rate(config, x) for x in (1, 2, 3, 4, 5, 99)] == pytest.approx(rates, abs=1e-4)
    assert freeze({}, {"optim.schedule": schedule, "num_updates": 7}).optim.schedule_updates == 7


def test_the_entropy_window():
    config = freeze({}, {"method": "adrs"})
    assert [loss_settings(config, x).entropy for x in (20, 21, 70, 71)] == [
        0.001,
        0.01,
        0.01,
        0.001,
    ]


def group(name, *rewards):
    none = np.zeros(0)
    return [
        Episode(
            name,
            name,
            i,
            [],
            turns=[Turn("", none, False, "", "", none, none, name, True, x)],
            won=x > 0,
        )
        for i, x in enumerate(rewards)
    ]


@pytest.mark.parametrize(
    ("rounds", "played", "kept"), [(1, "ab", "ab"), (2, "abcd", "ab"), (9, "abcdef", "be")]
)
def test_resampling_keeps_one_batch_with_as_much_signal_as_it_found(rounds, played, kept):
    batches = [
        group("a", 1, 1) + group("b", 0, 1),
        group("c", 0, 0) + group("d", 1, 1),
        group("e", 1, 0) + group("f", 2, 1),
    ]
    found = with_signal(batches.__getitem__, rounds)
    assert ["".join(x.task for x in episodes[::2]) for episodes in found] == [played, kept]


def test_the_placebo_falls_back_on_an_earlier_stranger():
    rows = [Row(x, 0, "", 0, 0) for x in group("a", 1, 0) + group("b", 0, 0)]
    earlier = Peer("a", ["own"]), Peer("z", ["other"])
    assert placebo.stranger(rows, None, {"peers": earlier}) == [
        "",
        teachers.hindsight_prefix(["other"]),
        "",
        "",
    ]
    assert placebo.stranger(rows, None, {}) == [""] * 4
    experience = Experience(1, rows, [], None, {"peers": earlier}, freeze({}))
    assert placebo.remember(experience) == {"peers": [("a", ["a"]), earlier[1]]}


def test_row_all_averages_every_term_within_rows_first():
    ids = [np.zeros(length, np.int32) for length in (1, 3)]
    turns = [Turn("", x, False, "", "", x, np.float32(x)) for x in ids]
    rows = [Row(Episode("", "", 0, [], turns=turns), i, "", 0, 0) for i in range(2)]
    scores = [Scores(*[np.float32(x)] * 3, "", None) for x in ids]
    config = freeze({}, {"loss.average": "row_all", "loss.entropy": 1})
    (examples,) = minibatches(rows, scores, np.zeros((2, 3), np.float32), config, LIMIT)
    entropies = np.float32([6]), np.float32([1, 2, 3])
    totals = [
        PolicyLoss(config.loss)(0 * entropy, entropy, example.targets)["total"]
        for entropy, example in zip(entropies, examples, strict=True)
    ]
    assert np.concatenate(totals).mean() == pytest.approx(-(6 + 2) / 2)
