import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from uniopsd.evaluation.estimates import paired
from uniopsd.evaluation.pairing import Unpaired, pair_tasks
from uniopsd.store.outcomes import Outcome, Outcomes


def file_of(rows, checksum=None, fingerprints=True):
    """The outcomes of (question, return) rows, whose ids are their places in the file."""
    episodes = [
        Outcome(
            str(number),
            won=value > 0,
            values={"return": value},
            fingerprint=question if fingerprints else None,
            first_prompt=question,
        )
        for number, (question, value) in enumerate(rows)
    ]
    return Outcomes(episodes, {"checksum": checksum})


@given(st.permutations([("p", 1.0), ("q", 0.0), ("q", 0.0), ("r", 5.0), ("s", -2.0)]))
def test_the_order_of_a_file_changes_no_difference(rows):
    pairs = pair_tasks(file_of(sorted(rows), "x"), file_of(rows, "y"), "return", pytest.fail)
    assert [pair.difference for pair in pairs] == [0] * 5


def test_other_questions_under_the_same_numbers_are_not_paired():
    before, after = [("p", 0), ("q", 0)], [("r", 1), ("s", 1)]
    with pytest.raises(Unpaired, match="no task in common"):
        pair_tasks(file_of(before), file_of(after), "success", print)
    with pytest.raises(Unpaired, match="checksum x, then y"):
        pair_tasks(file_of(before, "x", fingerprints=False), file_of(after, "y"), "success", print)
    warnings = []
    pair_tasks(file_of(before, fingerprints=False), file_of(after), "success", warnings.append)
    assert "2 of 2 tasks began with another prompt" in warnings[0]


def test_a_difference_of_returns_is_scipys_and_is_not_clipped():
    before, after = [1.0, 2.0, 3.0], [4.0, 9.0, 5.0]
    sides = [file_of(zip("pqr", values, strict=True)) for values in (before, after)]
    found = paired(pair_tasks(*sides, "return", print), "return")
    interval = stats.ttest_rel(after, before).confidence_interval()
    assert (found["difference"], found["low"], found["high"]) == pytest.approx((4, *interval))


def test_tasks_that_all_agree_give_no_certainty():
    lost, won = (file_of((str(n), value) for n in range(10)) for value in (0, 1))
    unseen = stats.binomtest(0, 10).proportion_ci().high
    same = paired(pair_tasks(lost, lost, "success", print), "success")
    assert (same["low"], same["high"]) == pytest.approx((-unseen, unseen))
    better = paired(pair_tasks(lost, won, "success", print), "success")
    assert (better["low"], better["high"]) == pytest.approx((1 - 2 * unseen, 1))
    assert "low" not in paired(pair_tasks(lost, won, "return", print), "return")
