"""Divergences over a teacher's likeliest tokens. PyTorch, with whole logits, is the judge."""

import dataclasses

import jax
import numpy as np
import pytest
import torch

from tests import models
from uniopsd.learn import losses
from uniopsd.learn.losses import PolicyLoss, Top
from uniopsd.learn.minibatches import minibatches
from uniopsd.learn.optimiser import mean_gradient
from uniopsd.learn.scores import Scorer, no_top
from uniopsd.methods import Method
from uniopsd.records import Episode, Row, Scores, TopTokens, Turn
from uniopsd.settings import freeze

K = 5
REAL_TOKENS = models.VOCAB - 4
TEMPERATURE = 0.7


def test_a_worked_example():
    teacher = TopTokens(np.int32([[3, 1]]), np.log([[0.7, 0.2]]))
    top = Top.of(teacher, np.log([[0.4, 0.3]]))
    # With the rest, Q = (0.7, 0.2, 0.1) and P = (0.4, 0.3, 0.3).
    assert losses.forward_kl(top) == pytest.approx(0.2008, abs=1e-4)
    assert losses.reverse_kl(top) == pytest.approx(0.2274, abs=1e-4)
    assert losses.jensen_shannon(top) == pytest.approx(0.0519, abs=1e-4)


@pytest.mark.parametrize(
    "divergence", [losses.forward_kl, losses.reverse_kl, losses.jensen_shannon]
)
def test_no_teacher_gives_no_loss_and_a_sure_one_a_finite_loss(divergence):
    def loss(student, teacher):
        return divergence(Top.of(teacher, student)).sum()

    value, gradient = jax.value_and_grad(loss)(np.float32([[-1, -2]]), no_top(1, 2))
    assert value == pytest.approx(0, abs=1e-7) and not gradient.any()
    sure = TopTokens(np.int32([[0, 1]]), np.float32([[0, -200]]))
    value, gradient = jax.value_and_grad(loss)(np.float32([[-200, 0]]), sure)
    assert 0.69 < value < 201 and np.isfinite(gradient).all()


def all_three(logprobs, targets, config, top):
    return losses.forward_kl(top) + 2 * losses.reverse_kl(top) + 4 * losses.jensen_shannon(top)


def all_three_by_definition(student, teacher, turn):
    distributions = [
        models.torch_distribution(
            model, turn.prompt_ids, turn.response_ids, TEMPERATURE, REAL_TOKENS
        )
        for model in (student, teacher)
    ]
    for position, (ours, theirs) in enumerate(zip(*distributions, strict=True)):
        allowed = turn.allowed[position] if turn.allowed else list(range(REAL_TOKENS))
        if len(allowed) == 1:
            continue
        p, q = (each[allowed].double().softmax(0) for each in (ours, theirs.detach()))
        order = q.argsort(descending=True)
        if len(order) > K:
            p, q = (torch.cat([x[order[:K]], x[order[K:]].sum()[None]]) for x in (p, q))
        mixture = (p + q) / 2
        shannon = (p * (p / mixture).log() + q * (q / mixture).log()).sum() / 2
        yield (q * (q / p).log()).sum() + 2 * (p * (p / q).log()).sum() + 4 * shannon


def test_the_loss_and_its_gradient_on_free_constrained_and_untaught_rows(tmp_path):
    student = models.random_model()
    teacher = models.random_model("llama", hidden_size=48, vocab_size=models.VOCAB + 32)
    loaded = []
    for name, model in (("student", student), ("teacher", teacher)):
        model.save_pretrained(tmp_path / name)
        loaded.append(models.load(tmp_path / name, real_tokens=REAL_TOKENS, head_tokens=24))
    (spec, weights), (teacher_spec, teacher_weights) = loaded

    random = np.random.default_rng(0)
    turns = []
    for index, (prompt, response) in enumerate(zip(*models.random_rows(12), strict=True)):
        turn = Turn("", prompt, False, "", "", response, np.zeros(len(response), np.float32))
        if index % 2:
            others = (random.integers(0, REAL_TOKENS, random.choice([0, 2, 9])) for _ in response)
            turn.allowed = [
                sorted({token, *more}) for token, more in zip(response, others, strict=True)
            ]
        turns.append(turn)
    prompts = [turn.prompt_ids for turn in turns]
    scorer = Scorer(teacher_spec, models.LAYOUT, TEMPERATURE)
    logprobs, tops = zip(*scorer.with_top(teacher_weights, prompts, turns, K), strict=True)
    expected = models.torch_logprobs(
        teacher, prompts[0], turns[0].response_ids, temperature=TEMPERATURE, real_tokens=REAL_TOKENS
    )
    np.testing.assert_allclose(logprobs[0], expected.detach(), atol=1e-4)

    rows = [Row(Episode("", "", 0, [], turns=[turn]), 0, "", 0, 0) for turn in turns]
    scores = [Scores(x, x, 0 * x, "", None, top=top) for x, top in zip(logprobs, tops, strict=True)]
    scores[0] = dataclasses.replace(scores[0], top=no_top(len(logprobs[0]), K))
    config = freeze({}, {"loss.kl": 0, "loss.entropy": 0})
    (examples,) = minibatches(rows, scores, np.zeros((len(rows), 9), np.float32), config, 9)
    loss = PolicyLoss(config.loss, all_three)
    gradient, terms = mean_gradient(spec, models.LAYOUT, loss, weights, {}, examples, TEMPERATURE)

    total = sum(sum(all_three_by_definition(student, teacher, turn)) for turn in turns[1:])
    (mean := total / sum(turn.free_tokens for turn in turns)).backward()
    assert terms["auxiliary"] == pytest.approx(mean.item(), rel=1e-4)
    np.testing.assert_allclose(gradient["norm.scale"], student.model.norm.weight.grad, atol=2e-4)
    np.testing.assert_allclose(gradient["embed"], student.lm_head.weight.grad, atol=2e-4)


def test_a_loss_that_does_not_ask_gets_and_costs_nothing():
    def capped(logprobs, targets, config, top=10.0):
        return logprobs.clip(-top)

    config = freeze({})
    asking, capping = Method(auxiliary=all_three), Method(auxiliary=capped)
    assert (asking.top_k(config), capping.top_k(config), Method().top_k(config)) == (32, 0, 0)
    tokens = np.float32([-20])
    terms = PolicyLoss(config.loss, capped)(tokens, tokens, losses.Targets(*[tokens] * 4))
    assert terms["auxiliary"] == -10
