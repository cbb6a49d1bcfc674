"""The constrained policy against brute force: transformers scores every admissible response."""

import collections
import dataclasses
import types

import numpy as np
import pytest
import scipy.stats
import torch

from tests import models
from uniopsd.cluster.cpu import CpuBackend
from uniopsd.errors import UserError
from uniopsd.learn.optimiser import mean_gradient
from uniopsd.learn.scores import Scorer
from uniopsd.records import Example
from uniopsd.sampling import constrained_step, runner
from uniopsd.sampling.constraint import choices_among
from uniopsd.sampling.engine import SamplingParams
from uniopsd.sampling.policy_spec import PolicySpec
from uniopsd.sampling.scheduler import complete, new_scheduler
from uniopsd.sampling.sequence import TokenSequence
from uniopsd.settings import freeze
from uniopsd.text.chat import Limits

END, TEMPERATURE = 1, 0.8
PROMPT = np.arange(20, 31, dtype=np.int32)
# All open with two forced tokens. One is the start of another, and two hold forced runs.
ACTIONS = ("7 7 3", "7 7 3 4", "7 7 3 4 5 6", "7 7 8 9 9 9 2", "7 7 8 9 9 9 3 2 2", "7 7 5")


class Numbers:
    """A chat whose texts spell their ids out."""

    limits, end_tokens = Limits(100, 28, 8), (END,)

    def stop_after(self, ids, checked, more):
        return 0

    def response_ids(self, text):
        return np.array([*map(int, text.split()), END], np.int32)


CHAT = Numbers()


@pytest.fixture(scope="module")
def qwen(tmp_path_factory):
    model, folder = models.random_model(), tmp_path_factory.mktemp("qwen")
    model.save_pretrained(folder)
    spec, weights = models.load(folder)
    policy = PolicySpec(freeze({"batch.tokens": 128, "batch.sizes": 1}), spec, CHAT)
    return types.SimpleNamespace(model=model, policy=policy, weights=weights)


def brute_force(model, actions, prompt=PROMPT):
    """By response: the log-probability and the entropy at each token, and the masks."""
    responses, table = [tuple(CHAT.response_ids(x).tolist()) for x in actions], {}
    for response in responses:
        whole = models.torch_distribution(model, prompt, response, TEMPERATURE)
        masks = [
            sorted({x[i] for x in responses if x[:i] == response[:i]}) for i in range(len(response))
        ]
        kept = [torch.log_softmax(row[mask], 0) for row, mask in zip(whole, masks, strict=True)]
        logprobs = [x[mask.index(t)] for x, mask, t in zip(kept, masks, response, strict=True)]
        entropies = [-(x.exp() * x).sum() for x in kept]
        table[response] = torch.stack(logprobs), torch.stack(entropies), masks
    return table


def sample(qwen, actions, count, temperature=TEMPERATURE, others=(), **spec):
    trie = choices_among(actions, CHAT).trie
    requests = [TokenSequence(PROMPT, [i], CHAT.limits.response, trie) for i in range(count)]
    policy = dataclasses.replace(qwen.policy, spec=dataclasses.replace(qwen.policy.spec, **spec))
    complete(
        new_scheduler(policy, qwen.weights, 64, SamplingParams(temperature)), [*others, *requests]
    )
    return requests


def test_frequencies_and_logprobs_are_those_of_brute_force(qwen):
    table, requests = brute_force(qwen.model, ACTIONS), sample(qwen, ACTIONS, 3000)
    chances = np.array([x[0].sum().exp().item() for x in table.values()])
    assert chances.sum() == pytest.approx(1, abs=1e-5) and chances.min() > 0.003
    counts = collections.Counter(tuple(x.tokens) for x in requests)
    assert counts.keys() == table.keys()
    observed = [counts[response] for response in table]
    assert scipy.stats.chisquare(observed, chances * 3000, sum_check=False).pvalue > 0.001
    for request in requests[:200]:
        expected, _, masks = table[tuple(request.tokens)]
        np.testing.assert_allclose(request.logprobs, expected.detach(), atol=2e-5)
        assert all(
            x == 0 for x, mask in zip(request.logprobs, masks, strict=True) if len(mask) == 1
        )
        assert choices_among(ACTIONS, CHAT).allowed_along(request.tokens) == masks


def test_greedy_takes_the_likeliest_allowed_token_at_each_branch(qwen):
    (request,) = sample(qwen, ACTIONS, 1, temperature=0.0)
    masks = brute_force(qwen.model, ACTIONS)[tuple(request.tokens)][2]
    whole = models.torch_distribution(qwen.model, PROMPT, request.tokens)
    assert request.tokens == [m[row[m].argmax()] for row, m in zip(whole, masks, strict=True)]


def test_only_branches_take_a_step(qwen, monkeypatch):
    steps, step = [], runner.decode_choices
    monkeypatch.setattr(runner, "decode", None)
    monkeypatch.setattr(runner, "decode_choices", lambda *x: steps.append(x[5]) or step(*x))
    (request,) = sample(qwen, ("7 7 8 9 9 9 2 2 2", "7 7 8 9 9 9 3 2 2"), 1)
    (options,) = steps
    assert len(request.tokens) == 10
    assert np.asarray(options.tokens)[np.asarray(options.owners) >= 0].tolist() == [2, 3]
    (request,) = sample(qwen, ("7 7 8",), 1)
    assert (request.tokens, request.logprobs, len(steps)) == ([7, 7, 8, END], [0.0] * 4, 1)


def test_each_choice_is_computed_once_whatever_its_options(qwen, monkeypatch):
    steps, step = [], runner.decode_choices
    monkeypatch.setattr(runner, "decode_choices", lambda *x: steps.append(x[5]) or step(*x))
    other = "7 7 8", "7 7 6"
    others = [TokenSequence(PROMPT, ["b", i], 28, choices_among(other, CHAT).trie) for i in (0, 1)]
    sample(qwen, ACTIONS, 3000, others=others)
    # ACTIONS branch three ways once and two ways three times, and `other` two ways once.
    assert sum((np.asarray(options.owners) >= 0).sum() for options in steps) == 3 + 3 * 2 + 2
    for request in others:
        expected = brute_force(qwen.model, other)[tuple(request.tokens)][0]
        np.testing.assert_allclose(request.logprobs, expected.detach(), atol=2e-5)


def test_many_actions_and_runs_longer_than_a_step(qwen, monkeypatch):
    monkeypatch.setattr(constrained_step, "_MOST_READ", 8)
    actions = tuple(f"{a} {'9 ' * 11}{b}" for a in range(2, 90) for b in range(2, 90, 4))
    requests, choices = sample(qwen, actions, 5), choices_among(actions, CHAT)
    responses = [np.array(x.tokens, np.int32) for x in requests]
    allowed = [choices.allowed_along(x.tokens) for x in requests]
    scorer = Scorer(qwen.policy.spec, qwen.policy.layout, TEMPERATURE)
    scores = scorer.logprobs(qwen.weights, [PROMPT] * 5, responses, allowed)
    for request, scored in zip(requests, scores, strict=True):
        whole = models.torch_distribution(qwen.model, PROMPT, request.tokens, TEMPERATURE).detach()
        expected = np.zeros(14)
        expected[0] = whole[0, request.tokens[0]] - whole[0, 2:90].logsumexp(0)
        expected[12] = whole[12, request.tokens[12]] - whole[12, 2:90:4].logsumexp(0)
        np.testing.assert_allclose([request.logprobs, scored], [expected] * 2, atol=2e-5)


def test_free_neighbours_change_no_token(qwen):
    def free():
        return [TokenSequence(PROMPT[i:], ["free", i], 20) for i in range(3)]

    alone, mixed = free(), free()
    sample(qwen, ACTIONS, 0, others=alone)
    beside = sample(qwen, ACTIONS, 90, others=mixed, backend=CpuBackend())
    assert [x.tokens for x in beside] == [x.tokens for x in sample(qwen, ACTIONS, 90)]
    assert [x.tokens for x in mixed] == [x.tokens for x in alone]


def surprise_less_entropy(logprobs, entropy, targets):
    return {"total": -logprobs * targets[0] - 0.3 * entropy}


def test_the_gradient_is_that_of_a_mean_over_free_tokens(qwen):
    """Constrained rows, one that is all forced and an unconstrained one share a minibatch."""
    table, examples, terms = brute_force(qwen.model, ACTIONS), [], []
    for response, (logprobs, entropies, masks) in table.items():
        weights = np.linspace(1, 2, len(response), dtype=np.float32)
        examples.append(Example(PROMPT, np.array(response, np.int32), (weights,), masks))
        per_token = -logprobs * torch.tensor(weights) - 0.3 * entropies
        terms.append(per_token[[len(mask) > 1 for mask in masks]])
    ids, ones = np.array([4, END], np.int32), (np.ones(2, np.float32),)
    examples += [Example(PROMPT, ids, ones, [[4], [END]]), Example(PROMPT, ids, ones)]
    whole = models.torch_distribution(qwen.model, PROMPT, ids, TEMPERATURE)
    terms.append(-whole[[0, 1], ids] + 0.3 * (whole.exp() * whole).sum(-1))
    qwen.model.zero_grad()
    (loss := torch.cat(terms).mean()).backward()

    setting = qwen.policy.spec, qwen.policy.layout, surprise_less_entropy, qwen.weights, {}
    gradient, ours = mean_gradient(*setting, examples, TEMPERATURE)
    assert ours["total"] == pytest.approx(loss.item(), abs=1e-5)
    theirs = qwen.model.model
    np.testing.assert_allclose(gradient["embed"], theirs.embed_tokens.weight.grad, atol=1e-5)
    up = theirs.layers[0].mlp.up_proj.weight.grad
    np.testing.assert_allclose(gradient["layers.up.kernel"][0].T, up, atol=1e-5)


def test_an_action_beyond_the_response_limit_is_refused_by_name():
    assert choices_among(("3 " * 27, "4"), CHAT)
    with pytest.raises(UserError, match=r"'(3 ){28}' takes 29 tokens.*max_response_tokens"):
        choices_among(("3 " * 28, "4"), CHAT)
