import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import stats

from uniopsd.evaluation.intervals import over_episodes, over_seeds, unpaired_difference


@given(st.lists(st.integers(0, 128), min_size=2, max_size=12))
def test_the_interval_over_seeds_is_scipys(wins):
    assume(len(set(wins)) > 1)
    expected = stats.ttest_1samp(wins, 0).confidence_interval()
    assert over_seeds(wins)[1:3] == pytest.approx(tuple(expected))


def test_one_seed_has_no_interval():
    estimate = over_seeds([0.4]).within(0, 1)
    assert (estimate.value, estimate.over) == (0.4, "")


@given(st.integers(1, 600).flatmap(lambda n: st.tuples(st.integers(0, n), st.just(n))))
def test_the_interval_over_episodes_is_scipys_wilson(counts):
    wins, episodes = counts
    expected = stats.binomtest(wins, episodes).proportion_ci(method="wilson")
    assert over_episodes(wins / episodes, episodes)[1:3] == pytest.approx(expected, abs=1e-9)


def test_a_difference_of_rates_by_hand():
    # Wilson gives 56/70 [0.6918, 0.8770] and 48/80 [0.4905, 0.7004]. The difference of 0.2 then
    # reaches down by hypot(0.1082, 0.1004) and up by hypot(0.0770, 0.1095).
    found = unpaired_difference(over_episodes(56 / 70, 70), over_episodes(48 / 80, 80))
    assert found[:3] == pytest.approx((0.2, 0.0524, 0.3339), abs=1e-4)


def test_values_that_differ_only_by_rounding_have_no_interval():
    assert over_seeds([0.8 - 0.7, 0.7 - 0.6, 0.1]).over == ""
