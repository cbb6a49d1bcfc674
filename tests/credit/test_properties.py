"""What the paper proves, and what float32 and padding must not spoil."""

import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from uniopsd.credit import Controller, assign_credit, make_rows, rules
from uniopsd.methods.stepopsd import STEPOPSD
from uniopsd.settings import freeze

SHAPE = (24, 4)
CONSTANTS = freeze({"method": "stepopsd"}).credit  # the paper's, and those of StepOPSD

returns = st.sampled_from([0, -0.1, 9.9, 10, 0.99, 1, 7.3])
gaps = st.lists(st.integers(-4000, 4000).map(lambda x: x / 1000), min_size=1, max_size=4)
untaught = st.integers(1, 4).map(lambda tokens: [0.0] * tokens)
row = st.tuples(st.integers(0, 1), st.integers(0, 2), returns, returns, gaps | untaught)
batches = st.lists(row, min_size=1, max_size=20)
controllers = st.builds(
    Controller, st.floats(-1, 1, width=32).map(np.float32), st.integers(0, 5000).map(np.int32)
)
updates = st.integers(1, 150)


def padded(batch, shape=SHAPE):
    return make_rows(*zip(*batch, strict=True), shape=shape)


def assign(rows, controller, update, rule=rules.uniopsd, **constants):
    inputs = rows, controller, np.int32(update), rule, dataclasses.replace(CONSTANTS, **constants)
    return jax.device_get(assign_credit(*inputs))[0]


@pytest.mark.parametrize("rule", [rules.uniopsd, rules.invvar])
@given(batches, controllers, updates)
def test_proposition_1(rule, batch, controller, update):
    rows = padded(batch)
    credit = assign(rows, controller, update, rule)
    branches, fused = [credit.outcome_credit, credit.hindsight_credit], credit.fused_credit
    slack = 1e-5 * (1 + np.abs(branches).max(0))
    assert ((credit.outcome_weight >= 0) & (credit.outcome_weight <= 1)).all()
    assert (np.min(branches, 0) - slack <= fused).all()
    assert (fused <= np.max(branches, 0) + slack).all()
    change = np.abs(credit.advantages - (credit.episode_credit + fused)[:, None])
    bound = 0.5 * max(1 - update / 100, 0) * 0.2 * np.abs(fused) + slack
    assert (change <= bound[:, None])[rows.tokens].all()


def gigpo_by_loops(batch):
    for task, anchor, episode_return, step_return, _ in batch:
        of_task = [other[2] for other in batch if other[0] == task]
        of_anchor = [other[3] for other in batch if other[:2] == (task, anchor)]
        baseline = np.mean(of_task) if len(of_task) > 1 else 0
        yield episode_return - baseline + step_return - np.mean(of_anchor)


@given(batches, controllers, updates)
def test_without_fusion_and_modulation_it_is_gigpo(batch, controller, update):
    credit = assign(padded(batch), controller, update, fusion=False, lambda_0=0.0)
    for found, expected, (*_, gaps) in zip(
        credit.advantages, gigpo_by_loops(batch), batch, strict=False
    ):
        np.testing.assert_allclose(found[: len(gaps)], expected, atol=1e-5)


@given(batches, controllers, updates)
def test_an_untaught_row_gets_exactly_gigpo(batch, controller, update):
    rows = padded(batch)
    credit, plain = assign(rows, controller, update), ~rows.gaps.any(-1) & rows.real
    expected = credit.episode_credit + credit.outcome_credit
    assert (credit.advantages[plain, 0] == expected[plain]).all()


@pytest.mark.parametrize("mode", ["mean_norm", "mean_std_norm"])
@given(st.floats(-100, 100), st.lists(gaps, min_size=2, max_size=20), controllers)
def test_equal_returns_give_exactly_zero(mode, value, all_gaps, controller):
    credit = assign(padded([(0, 0, value, value, x) for x in all_gaps]), controller, 1, mode=mode)
    assert not credit.advantages.any()
    assert credit.metrics["availability"] == credit.metrics["rescued"] == 0


@given(gaps, st.lists(returns, min_size=2, max_size=20), controllers)
def test_equal_gaps_give_exactly_zero_hindsight(same, values, controller):
    credit = assign(padded([(0, 0, x, x, same) for x in values]), controller, 1)
    assert not credit.hindsight_credit.any()
    assert np.isnan(credit.metrics["correlation"])


@pytest.mark.parametrize("rule", [rules.uniopsd, STEPOPSD.advantage])
@given(batches, controllers, updates)
def test_padding_changes_nothing_whatever_it_holds(rule, batch, controller, update):
    small, large = padded(batch), padded(batch, (40, 9))
    large.gaps[~large.tokens] = 77
    large.episode_return[~large.real] = large.step_return[~large.real] = -55
    first, second = (assign(rows, controller, update, rule) for rows in (small, large))
    assert not second.advantages[~large.tokens].any()
    close = {"rtol": 1e-4, "atol": 1e-4}
    np.testing.assert_allclose(second.advantages[:24, :4], first.advantages, **close)
    for name, value in first.metrics.items():
        np.testing.assert_allclose(second.metrics[name], value, err_msg=name, **close)
