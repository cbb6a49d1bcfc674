"""Recurrent layers and windows on each of the sampler's paths, judged by transformers."""

import collections
import dataclasses
import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
import pytest

from tests import models
from tests.data import ROOT
from uniopsd.cluster.cpu import CpuBackend
from uniopsd.learn.scores import Scorer
from uniopsd.model.backend import Backend
from uniopsd.model.sharding import make_mesh
from uniopsd.sampling import constrained_step, runner
from uniopsd.sampling.constraint import choices_among
from uniopsd.sampling.drafts import NO_TOKEN
from uniopsd.sampling.engine import SamplingParams
from uniopsd.sampling.policy_spec import PolicySpec
from uniopsd.sampling.scheduler import complete, new_scheduler
from uniopsd.sampling.sequence import TokenSequence
from uniopsd.settings import freeze
from uniopsd.text.chat import Limits

END, TEMPERATURE = 1, 0.5
SETTINGS = {"rollout.slots": 2, "rollout.burst": 4, "batch.tokens": 384, "batch.sizes": 1}
FAMILIES = {
    "qwen3_5_text": {"num_hidden_layers": 3, "full_attention_interval": 2},
    "gemma3_text": {"num_hidden_layers": 2},
}
# Each has a forced start, two choices, and between them a forced run that one step cannot read.
ACTIONS = tuple(f"7 7 {a} {'9 8 ' * 6}{b}" for a in (2, 3, 4) for b in (5, 6))
STEM = np.random.default_rng(0).integers(2, models.VOCAB, 290).astype(np.int32)


class Chat:
    """Texts spell their ids out. A stop string ends a response within a burst."""

    limits, end_tokens = Limits(320, 32, 8), (END,)

    def __init__(self):
        self.warnings = []
        self.warn_once = self.warnings.append

    def stop_after(self, ids, checked, more):
        return 13 if len(ids) >= 13 and ids[0] % 2 else 0

    def response_ids(self, text):
        return np.array([*map(int, text.split()), END], np.int32)


@functools.cache
def loaded(family, fsdp=1, tensor=1):
    model = models.random_model(family, **FAMILIES[family])
    with tempfile.TemporaryDirectory() as folder:
        model.save_pretrained(folder)
        return model, *models.load(Path(folder), make_mesh(fsdp, tensor))


def assert_exact(family, backend, drafts, mesh=(1, 1)):
    """Many sequences pass through few slots. Later ones go on from earlier ones, or repeat them."""
    model, spec, weights = loaded(family, *mesh)
    config = freeze(SETTINGS | {"rollout.drafts": drafts})
    policy = PolicySpec(config, dataclasses.replace(spec, backend=backend), Chat())
    choices = choices_among(ACTIONS, policy.chat)
    scheduler = new_scheduler(policy, weights, 64, SamplingParams(TEMPERATURE))

    del scheduler.shapes.pool_sizes[:-1]  # Each size would compile every program again.

    prompts = [STEM, STEM[:257], STEM[:1], STEM[:2], STEM[-66:], STEM[-3:], STEM[:1]]
    first = [TokenSequence(ids, [i], 32 - 3 * i) for i, ids in enumerate(prompts)]
    complete(scheduler, first)
    prompts = [first[-1].ids, first[-2].ids, first[0].ids[:300], STEM[:140], STEM[:1], STEM[:140]]
    later = [
        TokenSequence(ids, ["later", i], 32, choices.trie if i % 2 else None)
        for i, ids in enumerate([*prompts, *prompts[1:]])
    ]
    complete(scheduler, later)

    sequences = first + later
    assert any(len(x.tokens) == 13 for x in first), "A stop string must end a response."
    allowed = [None if x.trie is None else choices.allowed_along(x.tokens) for x in sequences]
    responses = [np.array(x.tokens, np.int32) for x in sequences]
    scorer = Scorer(policy.spec, policy.layout, TEMPERATURE)
    scores = scorer.logprobs(weights, [x.prompt_ids for x in sequences], responses, allowed)
    for sequence, masks, scored in zip(sequences, allowed, scores, strict=True):
        table = models.torch_distribution(model, sequence.prompt_ids, sequence.tokens, TEMPERATURE)
        expected = [
            (row[token] - (row[masks[i]] if masks else row).logsumexp(0)).item()
            for i, (row, token) in enumerate(zip(table, sequence.tokens, strict=True))
        ]
        np.testing.assert_allclose([sequence.logprobs, scored], [expected] * 2, atol=2e-4)
    return policy.chat


@pytest.fixture
def paths_taken(monkeypatch):
    taken = collections.Counter()
    decode, prefill = runner.ModelRunner.decode, runner.ModelRunner.prefill

    def counted_decode(self, settings, burst, temperature):
        sampled = decode(self, settings, burst, temperature)
        taken["chunks"] += (burst.chunks.tokens != NO_TOKEN).sum()
        taken["accepted drafts"] += (np.asarray(sampled.tokens)[..., 1:] != NO_TOKEN).sum()
        return sampled

    def counted_prefill(self, work):
        taken["packed prefills"] += 1
        prefill(self, work)

    monkeypatch.setattr(runner.ModelRunner, "decode", counted_decode)
    monkeypatch.setattr(runner.ModelRunner, "prefill", counted_prefill)
    monkeypatch.setattr(constrained_step, "_MOST_READ", 8)
    return taken


@pytest.mark.parametrize("backend", [Backend(), CpuBackend()], ids=["accelerator", "cpu"])
@pytest.mark.parametrize("family", FAMILIES)
def test_sampled_log_probabilities_are_the_scorers_and_transformers(family, backend, paths_taken):
    chat = assert_exact(family, backend, drafts=3)
    recurrent = family == "qwen3_5_text"
    assert paths_taken["packed prefills"]
    assert bool(paths_taken["chunks"]) == backend.chunked_prefill
    assert bool(paths_taken["accepted drafts"]) != recurrent
    assert ["rollout.drafts=3 has no effect" in x for x in chat.warnings] == [True] * recurrent


def test_recurrent_states_are_divided_among_replicas_and_by_heads():
    four = {"XLA_FLAGS": "--xla_force_host_platform_device_count=4"}
    subprocess.run([sys.executable, "-m", __name__], env=os.environ | four, cwd=ROOT, check=True)


if __name__ == "__main__":
    assert jax.device_count() == 4
    assert not assert_exact("qwen3_5_text", Backend(), drafts=-1, mesh=(2, 2)).warnings
