"""Each loss, and its slope in the log-probability, against numbers worked by hand."""

from math import exp, log

import jax
import jax.numpy as jnp
import pytest

from uniopsd.config import LossConfig
from uniopsd.config.declaring import new_section
from uniopsd.learn.losses import PolicyLoss, Targets
from uniopsd.methods.table import METHODS
from uniopsd.settings import freeze

LOGPROB = -2.0
BARE = LossConfig(kl=0.0, entropy=0.0)


def token_loss(config=BARE, method="grpo", advantage=0.0, ratio=1.0, reference=0.0, teacher=0.0):
    """One token's terms and slopes. `reference` and `teacher` are relative to LOGPROB."""
    config = new_section(LossConfig, vars(freeze({"method": method}).loss) | vars(config))
    loss = PolicyLoss(config, METHODS[method].auxiliary, METHODS[method].policy_weight)
    values = advantage, LOGPROB - log(ratio), LOGPROB + reference, LOGPROB + teacher
    targets = Targets(*jnp.array(values, jnp.float32))

    def total(logprob, entropy):
        terms = loss(logprob, entropy, targets)
        return terms["total"], terms

    slopes, terms = jax.grad(total, (0, 1), has_aux=True)(LOGPROB, 1.5)
    found = terms | {"slope": slopes[0], "entropy_slope": slopes[1]}
    return {name: float(value) for name, value in found.items()}


def assert_loss(terms, total, slope):
    assert (terms["total"], terms["slope"]) == pytest.approx((total, slope), rel=1e-5, abs=1e-9)


@pytest.mark.parametrize(
    ("advantage", "ratio", "total", "slope", "clipped"),
    [
        (2, 1.0, -2.0, -2.0, False),
        (2, 1.1, -2.2, -2.2, False),
        (2, 1.5, -2.4, 0.0, True),
        (2, 0.5, -1.0, -1.0, False),
        (-2, 1.0, 2.0, 2.0, False),
        (-2, 0.5, 1.6, 0.0, True),
        (-2, 2.5, 5.0, 5.0, False),
        (-2, 4.0, 6.0, 0.0, False),  # the dual clip
        (-2, 1e60, 6.0, 0.0, False),
        (0, 4.0, 0.0, 0.0, False),
    ],
)
def test_ppo(advantage, ratio, total, slope, clipped):
    terms = token_loss(advantage=advantage, ratio=ratio)
    assert_loss(terms, total, slope)
    assert terms["clip_fraction"] == clipped
    assert terms["behaviour_kl"] == pytest.approx(-log(ratio), abs=1e-5)


@pytest.mark.parametrize(
    ("reference", "kl", "slope"),
    [(0, 0, 0), (log(2), 1 - log(2), -1), (-log(2), log(2) - 0.5, 0.5), (3, 10, 0), (-50, 10, 0)],
)
def test_reference_kl(reference, kl, slope):
    assert_loss(token_loss(LossConfig(entropy=0.0), reference=reference), 0.01 * kl, 0.01 * slope)


def test_a_huge_kl_has_a_finite_gradient():
    assert_loss(token_loss(LossConfig(entropy=0.0), reference=100), 0.1, 0)


def test_entropy_is_a_bonus():
    terms = token_loss(LossConfig())
    assert (terms["total"], terms["entropy_slope"]) == pytest.approx((-0.0015, -0.001))


@pytest.mark.parametrize(("gap", "gate"), [(log(3) / 5, 0.75), (-log(3) / 5, 0.25), (0, 0.5)])
def test_sdar_gate_follows_the_current_policy_and_has_no_gradient(gap, gate):
    assert_loss(token_loss(method="sdar", ratio=2, teacher=gap), 0.01 * gate * gap, -0.01 * gate)


def test_opsd_ignores_rewards_and_keeps_the_regularisers():
    terms = token_loss(LossConfig(), "opsd", advantage=9, reference=log(2), teacher=log(3) / 5)
    assert_loss(terms, 0.0015 * log(3) - 0.0015 + 0.01 * (1 - log(2)), -0.0075 - 0.01)


@pytest.mark.parametrize("gap", [-4, 1])
def test_grpo_opsd_has_one_gradient_whatever_the_teacher_says(gap):
    assert_loss(token_loss(method="grpo_opsd", advantage=1, teacher=gap), 0.005 * gap - 1, -1.005)


@pytest.mark.parametrize(
    ("ratio", "excess", "total", "slope"),
    [
        (2, log(2), 2 * (log(2) - 0.5), 2 * log(2)),  # ratio × l, the reverse KL's gradient
        (1, -log(2), 1 - log(2), -log(2)),
        (exp(12), log(2), exp(10) * (log(2) - 0.5), exp(10) * 0.5),  # the ratio's cap
        (1, -100, exp(20) - 101, exp(20) - 100),  # the estimate's cap
    ],
)
def test_skill_sd(ratio, excess, total, slope):
    terms = token_loss(method="skill_sd", ratio=ratio, teacher=-excess)
    assert_loss(terms, 0.001 * total, 0.001 * slope)
