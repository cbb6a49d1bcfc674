"""Each advantage rule and diagnostic against numbers worked by hand."""

from math import exp, log, sqrt

import jax
import numpy as np
import pytest

from uniopsd.config import CreditConfig
from uniopsd.config.declaring import new_section
from uniopsd.credit import Controller, assign_credit, initial_controller, make_rows, rules
from uniopsd.methods.rlsd import RLSD
from uniopsd.methods.stepopsd import STEPOPSD

SHAPE = (8, 4)

# Anchor a has both signals, b has hindsight alone, and c has both again.
ANCHORS = "aaabbcc"
RETURNS = np.array([6, 0, 0, 0, 0, 6, 0])
GAPS = [[0, 0], [-3, -5], [3, -1], [1], [-1], [0, 0, 0], [-1, -3]]
ROWS = make_rows(["t"] * 7, ANCHORS, RETURNS, RETURNS, GAPS, shape=SHAPE)

EPISODE = RETURNS - 12 / 7
OUTCOME = np.array([4, -2, -2, 0, 0, 3, -3])
# On the taught rows 1, 2, 3, 4 and 6, the squared deviations of A^S sum to 7.2, and of d to 15.2.
SCALE = sqrt(7.2 / 15.2)
HINDSIGHT = SCALE * np.array([1, -3, 2, 1, -1, 1, -1])
# On rows 1, 2 and 6, z^S is 1, 1, 4/9 and z^T is 1, 1/4, 1. A correlation of 0.25 gives odds of 7.
WEIGHT = np.array([1, 7 / 8, 28 / 29, 7 / 8, 7 / 8, 1, 28 / 37])
CORRELATION = 1 / sqrt(76)  # of (-2, -2, -3) and (-3, 2, -1)
# 0.483 - 2.33 / sqrt(10 * 10) = 0.25
HISTORY = Controller(np.float32(0.483), np.int32(10))


def assign(rule, update=1, rows=ROWS, controller=None, **constants):
    inputs = rows, controller or initial_controller(), np.int32(update)
    return jax.device_get(assign_credit(*inputs, rule, new_section(CreditConfig, constants)))


def assert_close(found, expected):
    np.testing.assert_allclose(found[: len(expected)], expected, rtol=1e-5, atol=1e-5)


def assert_advantages(credit, expected):
    padded = np.zeros(SHAPE)
    for row, values in enumerate(expected):
        padded[row, : len(values)] = values
    assert_close(credit.advantages, padded)


def on_every_token(values, gaps=GAPS):
    return [[value] * len(row) for value, row in zip(values, gaps, strict=True)]


def test_uniopsd():
    credit, _ = assign(rules.uniopsd, 20, controller=HISTORY)
    fused = WEIGHT * OUTCOME + (1 - WEIGHT) * HINDSIGHT
    for found, expected in zip(credit, [EPISODE, OUTCOME, HINDSIGHT, WEIGHT, fused], strict=False):
        assert_close(found, expected)
    # λ = 0.4 and every nonzero gap saturates w, so a token's factor is 1 ± 0.08. Row 3 follows the
    # sign of F, which is not that of A^E + A^S.
    factors = [[1, 1], [1.08, 1.08], [0.92, 1.08], [1.08], [1.08], [1, 1, 1], [1.08, 1.08]]
    assert_advantages(credit, [EPISODE[k] + fused[k] * np.array(x) for k, x in enumerate(factors)])


def test_diagnostics():
    credit, _ = assign(rules.uniopsd, 20, controller=HISTORY)
    expected = {
        "correlation": CORRELATION,
        "disagreement": 1 / 3,
        "availability": 3 / 7,
        "mean_weight": WEIGHT.mean(),
        "rescued": 2 / 7,
        "taught": 5 / 7,
        "scale": SCALE,
        "modulation": 0.4,
        "rho_used": 0.25,
        "global_weight": 0.875,
        "rho_average": 0.9 * 0.483 + 0.1 * CORRELATION,
    }
    assert {k: float(x) for k, x in credit.metrics.items()} == pytest.approx(expected, abs=1e-5)


def test_first_update_trusts_outcomes_and_starts_the_controller():
    credit, controller = assign(rules.uniopsd)
    assert (credit.outcome_weight == 1).all()
    assert credit.metrics["modulation"] == pytest.approx(0.495)
    assert_close(credit.advantages[1], [-12 / 7 - 2 * (1 + 0.495 * 0.2)] * 2)
    assert controller == (pytest.approx(CORRELATION, abs=1e-6), 3)


def test_without_a_measurement_the_controller_stays_and_diagnostics_are_undefined():
    rows = ROWS._replace(gaps=np.zeros(SHAPE, np.float32))
    credit, controller = assign(rules.uniopsd, 20, rows, HISTORY)
    assert controller == HISTORY
    assert np.isnan([credit.metrics[x] for x in ("correlation", "disagreement", "scale")]).all()


def test_a_zero_scale_still_shrinks_outcome_credit():
    rows = make_rows("tt", "aa", [2, 0], [2, 0], [[0], [-1]], shape=SHAPE)
    credit, _ = assign(rules.uniopsd, 100, rows, HISTORY)
    assert not credit.hindsight_credit.any()
    assert_close(credit.fused_credit, [1, -7 / 8])


def test_frozen_rho_needs_no_history():
    assert_close(assign(rules.frozen_rho)[0].outcome_weight, WEIGHT)


def test_invvar():
    credit, _ = assign(rules.invvar, 100)
    weight = np.array([1, 1 / 2, 4 / 5, 0, 0, 1, 4 / 13])
    assert_close(credit.outcome_weight, weight)
    assert_advantages(credit, on_every_token(EPISODE + weight * OUTCOME + (1 - weight) * HINDSIGHT))


def test_gigpo_ignores_gaps_and_history():
    assert_advantages(assign(rules.gigpo, controller=HISTORY)[0], on_every_token(EPISODE + OUTCOME))


def test_mean_std_norm_divides_both_terms_and_omega_counts_once():
    credit, _ = assign(rules.gigpo, mode="mean_std_norm", omega=0.5)
    outcome = 0.5 * OUTCOME / np.sqrt([12, 12, 12, 1, 1, 18, 18])
    assert_close(credit.outcome_credit, outcome)
    assert_advantages(credit, on_every_token(EPISODE / sqrt(60 / 7) + outcome))


def test_grpo():
    assert_advantages(assign(rules.grpo)[0], on_every_token(EPISODE / sqrt(60 / 7)))


@pytest.mark.parametrize("rule", [rules.gigpo, rules.grpo])
def test_a_lone_row_has_baseline_zero_and_anchors_stay_in_their_task(rule):
    rows = make_rows("st", "aa", [3, -2], [3, -2], [[0], [0]], shape=SHAPE)
    assert_advantages(assign(rule, rows=rows)[0], [[3], [-2]])


def test_rlsd():
    gaps = [[0.1, -1], [0.1, -1]]
    rows = make_rows("tt", "ab", [1, 0], [1, 0], gaps, shape=SHAPE)
    a = sqrt(0.5)
    expected = [[a * (0.6 + 0.4 * exp(0.1)), a * 0.92], [-a * (0.6 + 0.4 * exp(-0.1)), -a * 1.08]]
    assert_advantages(assign(RLSD.advantage, 20, rows)[0], expected)
    assert_advantages(assign(RLSD.advantage, 100, rows)[0], [[a, a], [-a, -a]])


def stepopsd(returns, gaps, episodes, spans, update=25):
    """With λ = 0.5 at update 25."""
    rows = make_rows("tttt", "abcd", returns, returns, gaps, episodes, spans, SHAPE)
    asked = {"span_lambda_0": 1.0, "span_decay_updates": 50, "span_alpha": 0.2, "span_budget": 2.0}
    return assign(STEPOPSD.advantage, update, rows, **asked)[0]


def test_stepopsd_shapes_spans_and_evens_them_out():
    gaps = [[5], [5], [-log(11 / 9), -5, 7], [5]]
    credit = stepopsd([1, 1, 0, 0], gaps, [0, 0, 1, 1], [(0, 1), (0, 0), (0, 2), (0, 1)])
    # Episode 0 has one span, so no budget. Episode 1 has weights (1.1, 1.2) and (0.8), so factors
    # (1.05, 1.1) and (0.9), and the mean of the spans' means is 0.9875.
    factors = [[1.1], [1], [-1.05 * 0.9875 / 1.075, -1.1 * 0.9875 / 1.075, -1], [-0.9875]]
    assert_advantages(credit, [sqrt(0.75) * np.array(row) for row in factors])


@pytest.mark.parametrize(("update", "expected"), [(25, [2, 5, -5, -5]), (50, [1, 9, -5, -5])])
def test_stepopsd_clips_its_budget_and_ends_as_grpo(update, expected):
    credit = stepopsd([1, 9, -5, -5], [[0]] * 4, [0, 0, 1, 1], [(0, 1)] * 4, update)
    assert_advantages(credit, [[value / sqrt(44)] for value in expected])
