"""Drafts and chunked prefill, judged by steps without them and by transformers."""

import dataclasses
import types

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests import models
from uniopsd.cluster.cpu import CpuBackend
from uniopsd.model.backend import Backend
from uniopsd.sampling import runner
from uniopsd.sampling.drafts import NO_TOKEN, propose
from uniopsd.sampling.engine import SamplingParams
from uniopsd.sampling.policy_spec import PolicySpec
from uniopsd.sampling.scheduler import complete, new_scheduler
from uniopsd.sampling.sequence import TokenSequence
from uniopsd.settings import freeze
from uniopsd.text.chat import Limits

END, TEMPERATURE, LIMITS = 5, 0.25, Limits(300, 40, 8)  # so cold that responses repeat themselves


@pytest.fixture(scope="module")
def qwen(tmp_path_factory):
    model, folder = models.random_model(), tmp_path_factory.mktemp("qwen")
    model.save_pretrained(folder)
    return model, *models.load(folder)


def sample(qwen, backend, drafts, stop_after=lambda *_: 0):
    """Prompts on both sides of a block's end, through fewer slots than there are prompts."""
    stem = np.random.default_rng(0).integers(6, models.VOCAB, 300).astype(np.int32)
    prompts = [stem[:n] for n in (1, 290, 250, 256, 257, 40)] + [
        stem[-n:] for n in (3, 130, 64, 65)
    ]
    sequences = [TokenSequence(ids, [i], 40 - 3 * (i % 4)) for i, ids in enumerate(prompts)]
    chat = types.SimpleNamespace(limits=LIMITS, end_tokens=(END,), stop_after=stop_after)
    config = freeze({"rollout.slots": 4, "rollout.drafts": drafts, "batch.sizes": 1})
    policy = PolicySpec(config, dataclasses.replace(qwen[1], backend=backend), chat)
    complete(new_scheduler(policy, qwen[2], 64, SamplingParams(TEMPERATURE)), sequences)
    return sequences


@pytest.fixture(scope="module")
def plain(qwen):
    return sample(qwen, CpuBackend(), drafts=0)


@pytest.fixture
def bursts(monkeypatch):
    """The inputs and outputs of every decode launch."""
    seen, decode = [], runner.ModelRunner.decode

    def recording(self, settings, burst, temperature):
        seen.append((burst, decode(self, settings, burst, temperature)))
        return seen[-1][1]

    monkeypatch.setattr(runner.ModelRunner, "decode", recording)
    return seen


@pytest.mark.parametrize(
    ("backend", "drafts"), [(Backend(), -1), (CpuBackend(), 3)], ids=["accelerator", "cpu"]
)
def test_drafts_change_no_token_and_save_steps(qwen, plain, bursts, backend, drafts):
    drafted = sample(qwen, backend, drafts)
    assert [x.tokens for x in drafted] == [x.tokens for x in plain]
    for sequence in drafted:
        ids = sequence.prompt_ids, sequence.tokens
        expected = models.torch_logprobs(qwen[0], *ids, temperature=TEMPERATURE).detach()
        np.testing.assert_allclose(sequence.logprobs, expected, atol=2e-4)
    gains = np.concatenate([(sampled.tokens != NO_TOKEN).sum(-1).ravel() for _, sampled in bursts])
    assert {1, 2, 3, 4} <= set(gains.tolist()), "drafts must be both accepted and rejected"
    assert [x.logprobs for x in sample(qwen, backend, drafts)] == [x.logprobs for x in drafted]


def test_prompts_ride_in_decode_steps_beside_other_sequences(qwen, bursts, monkeypatch):
    monkeypatch.setattr(runner, "prefill", None)
    sequences = sample(qwen, Backend(), drafts=-1)
    carried = [int((burst.chunks.tokens != NO_TOKEN).sum()) for burst, _ in bursts]
    assert 0 < sum(carried) <= sum(len(x.prompt_ids) - 1 for x in sequences)
    assert any(n and (burst.slot >= 0).any() for n, (burst, _) in zip(carried, bursts, strict=True))


def test_a_stop_cuts_a_response_although_the_devices_have_run_ahead(qwen, plain):
    def after_seven(ids, checked, more):
        return 7 if len(ids) >= 7 else 0

    stopped = sample(qwen, Backend(), drafts=-1, stop_after=after_seven)
    assert [x.tokens for x in stopped] == [x.tokens[:7] for x in plain]


_propose = jax.jit(propose, static_argnums=3)


def drafts_after(own, corpus):
    padded = [np.full(size, NO_TOKEN, np.int32) for size in (32, 96)]
    padded[0][:] = 9  # Whatever lies beyond the length must not count.
    padded[0][: len(own)], padded[1][: len(corpus)] = own, corpus
    return _propose(padded[0], len(own), padded[1], 3).tolist()


def test_the_longest_match_is_followed_and_equal_ones_vote():
    assert drafts_after([1, 2], [1, 2, 3, 4, 5, 0, 2, 6, 7, 8]) == [3, 4, 5]
    assert drafts_after([1, 2, 3, 4, 5, 1], []) == [2, 3, 4]
    assert drafts_after([1], [1, 2, 3, 4, 0, 1, 2, 3, 4, 0, 1, 6, 7, 8]) == [2, 3, 4]
    assert drafts_after([1], [1, 2, 3, 4, 0, 1, 6, 7, 8]) == [6, 7, 8]


@given(st.permutations(range(10, 40)), st.integers(1, 27))
def test_a_text_without_repeats_is_continued_from_any_point(text, count):
    assert drafts_after(text[:count], text) == text[count : count + 3]
