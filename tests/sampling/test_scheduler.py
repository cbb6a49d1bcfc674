import dataclasses
import types

import jax
import numpy as np
import pytest
import scipy.special
import scipy.stats
import torch
import transformers

from tests import models
from uniopsd.cluster.cpu import CpuBackend
from uniopsd.learn.scores import Scorer
from uniopsd.model.backend import Backend
from uniopsd.sampling import runner
from uniopsd.sampling.draw import draw, lowest_kept
from uniopsd.sampling.engine import SamplingParams
from uniopsd.sampling.policy_spec import PolicySpec
from uniopsd.sampling.scheduler import complete, new_scheduler
from uniopsd.sampling.sequence import TokenSequence
from uniopsd.settings import freeze
from uniopsd.text.chat import Limits

REAL_TOKENS, END_TOKENS, TEMPERATURE = models.VOCAB - 8, (1, 5, 9, 13), 0.7
SETTINGS = {"rollout.slots": 4, "rollout.burst": 4, "batch.tokens": 384, "batch.sizes": 1}
BOTH_CACHES = pytest.mark.parametrize(
    "backend", [Backend(), CpuBackend()], ids=["accelerator", "cpu"]
)


def load(folder, family="qwen2", **options):
    model = models.random_model(family)
    model.save_pretrained(folder)
    return model, *models.load(folder, real_tokens=REAL_TOKENS, **options)


@pytest.fixture(scope="module")
def qwen(tmp_path_factory):
    return load(tmp_path_factory.mktemp("qwen"))


def new_sampler(spec, weights, temperature=TEMPERATURE, settings=None, stop_after=lambda *_: 0):
    chat = types.SimpleNamespace(
        limits=Limits(300, 24, 8), end_tokens=END_TOKENS, stop_after=stop_after
    )
    policy = PolicySpec(freeze(SETTINGS, settings), spec, chat)
    sampling = (
        temperature if isinstance(temperature, SamplingParams) else SamplingParams(temperature)
    )
    return new_scheduler(policy, weights, 64, sampling)


def new_requests():
    """Prompts of one token, of several pages, and just short of a page's end. Some are equal."""
    stem = np.random.default_rng(0).integers(2, REAL_TOKENS, 300).astype(np.int32)
    lengths = 1, 290, 125, 127, 128, 129, 254, 40, 40, 40
    prompts = [stem[:n] if i % 3 else stem[-n:] for i, n in enumerate(lengths)]
    return [TokenSequence(prompt, ["seed", i], 24 - 2 * i) for i, prompt in enumerate(prompts)]


def sample(spec, weights, **options):
    complete(new_sampler(spec, weights, **options), requests := new_requests())
    return requests


@pytest.mark.parametrize(
    "family, backend, remat",
    [("qwen2", CpuBackend(), False), ("qwen2", Backend(), True), ("gpt2", Backend(), False)],
)
def test_log_probabilities_are_the_scorers_and_transformers(tmp_path, family, backend, remat):
    model, spec, weights = load(tmp_path, family, backend=backend, remat=remat)
    requests = sample(spec, weights)
    prompts = [x.prompt_ids for x in requests]
    responses = [np.array(x.tokens, np.int32) for x in requests]
    scores = Scorer(spec, models.LAYOUT, TEMPERATURE).logprobs(weights, prompts, responses)
    for request, scored in zip(requests, scores, strict=True):
        options = {"temperature": TEMPERATURE, "real_tokens": REAL_TOKENS}
        expected = models.torch_logprobs(model, request.prompt_ids, request.tokens, **options)
        np.testing.assert_allclose(request.logprobs, expected.detach(), atol=5e-5)
        np.testing.assert_allclose(request.logprobs, scored, atol=5e-5)


def test_a_response_stops_at_its_first_end_token_or_its_limit(qwen):
    requests = sample(*qwen[1:], temperature=3.0)
    assert {x.tokens[-1] in END_TOKENS for x in requests} == {True, False}
    for request in requests:
        assert not set(request.tokens[:-1]) & set(END_TOKENS)
        assert len(request.tokens) <= request.limit
        assert request.tokens[-1] in END_TOKENS or len(request.tokens) == request.limit


@pytest.mark.parametrize(
    "settings",
    [
        {"rollout.slots": 1},
        {"rollout.slots": 10, "rollout.burst": 7, "batch.sizes": 2},
        {"batch.share_prefixes": False},
    ],
    ids=str,
)
def test_slots_bursts_packing_and_sharing_change_no_token(qwen, settings):
    usual, changed = sample(*qwen[1:]), sample(*qwen[1:], settings=settings)
    for first, second in zip(usual, changed, strict=True):
        assert first.tokens == second.tokens
        np.testing.assert_allclose(first.logprobs, second.logprobs, atol=2e-5)


@BOTH_CACHES
def test_the_order_and_time_of_arrival_change_no_token(qwen, backend):
    growing = dataclasses.replace(qwen[1], backend=backend)  # from 128 tokens a slot to 384
    sampler, requests = new_sampler(growing, qwen[2]), new_requests()
    for request in reversed(requests):
        sampler.add(request)
        sampler.step()
    complete(sampler, [])
    assert [x.tokens for x in requests] == [x.tokens for x in sample(*qwen[1:])]


def test_greedy_takes_the_likeliest_token(qwen):
    for request in sample(*qwen[1:], temperature=0.0):
        ids = request.prompt_ids, request.tokens
        distribution = models.torch_distribution(qwen[0], *ids, real_tokens=REAL_TOKENS)
        assert request.tokens == distribution.argmax(-1).tolist()


def test_every_real_token_is_sampled_and_no_padding(qwen):
    requests = [TokenSequence(np.array([2], np.int32), [i], 24) for i in range(80)]
    complete(new_sampler(*qwen[1:], temperature=1000.0), requests)
    assert {token for x in requests for token in x.tokens} == set(range(REAL_TOKENS))


def test_draws_follow_the_softmax():
    values = np.random.default_rng(0).normal(0, 1.2, 37).astype(np.float32)  # no whole blocks
    keys, expected = jax.random.split(jax.random.key(0), 50_000), scipy.special.softmax(values)
    tokens, logprobs = jax.jit(jax.vmap(draw, (None, 0, None)))(values, keys, 1.0)
    counts = np.bincount(tokens, minlength=len(values))
    assert scipy.stats.chisquare(counts, expected * len(keys), sum_check=False).pvalue > 0.001
    np.testing.assert_allclose(logprobs, np.log(expected)[tokens], atol=1e-5)


def test_finished_requests_give_up_their_slots_and_shrink_the_batch(qwen, monkeypatch):
    bursts, decode = [], runner.decode

    def counting(*arguments):
        slots = np.asarray(arguments[5].unpack().slot)
        bursts.append((slots.shape[1], int((slots >= 0).sum())))
        return decode(*arguments)

    monkeypatch.setattr(runner, "decode", counting)
    settings = {"rollout.slots": 10, "rollout.burst": 7, "batch.sizes": 2}
    # Greedy repeats one token after this prompt, so that only the limits end the responses.
    requests = [TokenSequence(np.array([20], np.int32), [], n) for n in [21] + [7] * 13]
    spec = dataclasses.replace(qwen[1], backend=CpuBackend())
    complete(new_sampler(spec, qwen[2], temperature=0.0, settings=settings), requests)
    assert [len(x.tokens) for x in requests] == [x.limit for x in requests]
    assert bursts == [(10, 10), (5, 5), (5, 1)]


@BOTH_CACHES
def test_a_prompt_computes_only_what_no_slot_holds(qwen, backend, monkeypatch):
    computed, prefill = [], runner.prefill

    def counting(spec, snapshot, filled, pack, fresh, last_tokens):
        computed.append(int((np.asarray(fresh) < pack.tokens.size).sum()))
        return prefill(spec, snapshot, filled, pack, fresh, last_tokens)

    def answer(prompt):
        complete(sampler, [request := TokenSequence(np.array(prompt, np.int32), [len(prompt)], 9)])
        options = {"temperature": TEMPERATURE, "real_tokens": REAL_TOKENS}
        expected = models.torch_logprobs(qwen[0], prompt, request.tokens, **options)
        np.testing.assert_allclose(request.logprobs, expected.detach(), atol=5e-5)
        return request.ids.tolist()

    monkeypatch.setattr(runner, "prefill", counting)
    sampler = new_sampler(dataclasses.replace(qwen[1], backend=backend), qwen[2])
    stem = np.random.default_rng(1).integers(20, REAL_TOKENS, 150).tolist()
    history = answer(stem[:100])
    other = answer([*stem[:30], *[2] * 70])  # It shares too little to take the first one's slot.
    history = answer([*history, *stem[100:]])
    answer([*other, 3, 3])
    answer(history[:120])
    # Each leaves its last token to the decode step, and so does each response.
    assert computed == [99, 69, 50, 2]


def test_a_stop_keeps_the_sampled_tokens_up_to_it(qwen):
    def at_a_multiple_of_three(ids, checked=0, more=()):
        return next((i for i, x in enumerate(ids, 1) if x % 3 == 0), 0)

    for whole, cut in zip(
        sample(*qwen[1:]), sample(*qwen[1:], stop_after=at_a_multiple_of_three), strict=True
    ):
        assert cut.tokens == whole.tokens[: at_a_multiple_of_three(whole.tokens) or None]
        assert len(cut.logprobs) == len(cut.tokens)


@pytest.mark.parametrize(("top_k", "top_p"), [(3, 1.0), (0, 0.6), (5, 0.7), (99, 0.01)])
def test_top_k_and_top_p_keep_what_transformers_keeps(top_k, top_p):
    values = np.random.default_rng(0).normal(0, 1.2, 37).astype(np.float32)
    kept = transformers.TopKLogitsWarper(top_k or 37)(None, torch.tensor(values)[None])
    kept = transformers.TopPLogitsWarper(top_p)(None, kept)[0].isfinite().numpy()
    for xp in (np, jax.numpy):
        assert ((values >= lowest_kept(values, top_k, top_p, xp)) == kept).all()


def test_the_sampler_draws_from_the_top_alone(qwen):
    ranks = set()
    for x in sample(*qwen[1:], temperature=SamplingParams(5.0, top_k=2)):
        table = models.torch_distribution(qwen[0], x.prompt_ids, x.tokens, real_tokens=REAL_TOKENS)
        ranks |= {int((row > row[token]).sum()) for row, token in zip(table, x.tokens, strict=True)}
    assert ranks == {0, 1}
