"""The audit's statistics, against SciPy and against signals whose best mixture is known."""

import numpy as np
import pytest
import scipy.stats

from uniopsd.tools.audit.correlations import best_mixture, correlate, differences


def pearson(x, y):
    return np.corrcoef(x.ravel(), y.ravel())[0, 1]


def bootstrap(statistic, rng):
    options = {"n_resamples": 2000, "method": "percentile", "rng": rng}
    low, high = scipy.stats.bootstrap([np.arange(30)], statistic, **options).confidence_interval
    return {"value": statistic(...), "low": low, "high": high}


def test_intervals_resample_tasks_as_scipy_does():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(30, 1)) + 0.3 * rng.normal(size=(30, 8))  # A task's rows are alike.
    y = x + rng.normal(size=(30, 1)) + 1000
    expected = bootstrap(lambda tasks: pearson(x[tasks], y[tasks]), rng)
    signals = {"x": x.ravel(), "constant": np.full(240, 9.9)}
    found = correlate(signals, y.ravel(), np.repeat(np.arange(30), 8))
    assert found == {"x": pytest.approx(expected, abs=0.03)}
    assert correlate(signals, y.ravel(), np.zeros(240)) == {}


def test_differences_are_paired():
    rng = np.random.default_rng(1)
    a = rng.normal(size=(30, 1)) + 0.3 * rng.normal(size=(30, 8))
    b = a + 0.3 * rng.normal(size=(30, 8))
    y = a + rng.normal(size=(30, 1))
    expected = bootstrap(lambda t: pearson(a[t], y[t]) - pearson(b[t], y[t]), rng)
    signals = {"a": a.ravel(), "b": b.ravel(), "same": a.ravel()}
    found = differences(signals, y.ravel(), np.repeat(np.arange(30), 8))
    assert found["a - b"] == pytest.approx(expected, abs=0.005)
    assert found["a - same"] == {"value": 0, "low": 0, "high": 0}


def test_independent_noises_are_weighed_by_their_precision():
    rng = np.random.default_rng(2)
    truth = rng.normal(size=20000)
    outcome = truth + rng.normal(size=20000)
    hindsight = truth + 2 * rng.normal(size=20000)
    found = best_mixture(outcome, hindsight, truth, np.arange(20000) // 200)
    # The precisions are 1 and 1/4, so c = 0.8 and the mixture's noise has a variance of 0.8.
    assert found["weight"]["low"] <= 0.8 <= found["weight"]["high"] < 0.83
    assert found["held_out"]["value"] == pytest.approx(1.8**-0.5, abs=0.01)
    assert found["gain"]["value"] == pytest.approx(1.8**-0.5 - 2**-0.5, abs=0.005)
    assert found["gain"]["low"] > 0


def test_a_weight_that_fits_noise_gains_nothing_on_other_tasks():
    """On the tasks that it was fitted on, the best weight could never lose."""
    gains = []
    for seed in range(20):
        outcome, hindsight, noise = np.random.default_rng(seed).normal(size=(3, 60))
        found = best_mixture(outcome, hindsight, noise + 0.3 * outcome, np.arange(60) // 6)
        gains.append(found["gain"]["value"])
    assert np.mean(gains) < 0


def test_too_few_tasks_or_a_constant_give_no_weight():
    x, y = np.random.default_rng(0).normal(size=(2, 40))
    assert best_mixture(x, y, x, np.arange(40) % 4) == {}
    assert best_mixture(x, y, np.ones(40), np.arange(40) % 8) == {}
