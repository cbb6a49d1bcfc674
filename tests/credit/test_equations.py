"""The controller's equations, and the conventions at their edges."""

import numpy as np
import pytest

from uniopsd.config import CreditConfig
from uniopsd.credit import Controller, equations, make_rows, statistics

CONFIG = CreditConfig()


@pytest.mark.parametrize(
    ("u", "correlation", "expected"),
    [
        (0.5, 0.0, 1.0),
        (0.5, 0.25, 0.875),
        (0.5, 0.6, 0.28),
        (0.5, 0.9, 1e-6),  # q is capped at u (1 − η), and 1 − 2q is η
        (0.25, 0.25, 0.5),  # 0.25 × 0.1875 / (0.0625 − 0.03125 + 0.0625)
        (1.0, 1.0, 1.0),
    ],
)
def test_global_weight(u, correlation, expected):
    found = equations.global_weight(np.float32(correlation), CreditConfig(u=u))
    assert found == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("average", "rows", "expected"), [(0.5, 1000, 0.4767), (0.2, 10, 0), (-0.9, 99, 0), (0.9, 0, 0)]
)
def test_shrunken_correlation(average, rows, expected):
    controller = Controller(np.float32(average), np.int32(rows))
    assert equations.shrunken_correlation(controller, CONFIG) == pytest.approx(expected)


@pytest.mark.parametrize(("update", "expected"), [(1, 0.495), (50, 0.25), (100, 0), (150, 0)])
def test_modulation_decays_to_exactly_zero(update, expected):
    assert equations.modulation_strength(update, 0.5, 100) == pytest.approx(expected, abs=0)


def test_token_weight_follows_the_sign_and_survives_huge_gaps():
    gaps = np.float32([[0.1, -200, 200]] * 3)
    expected = [[1.105171, 0.8, 1.2], [0.904837, 1.2, 0.8], [1, 1, 1]]
    found = equations.token_weight(np.float32([3, -3, 0]), gaps, CONFIG)
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_an_even_median_is_the_lower_middle_value():
    assert statistics.lower_median(np.float32([8, 1, 4, 2, 0]), np.arange(5) < 4) == 2


def test_precision_falls_back_to_its_own_rows_when_none_has_both_signals():
    precision, available = np.float32([2, 4, 8, 99]), np.arange(4) < 3
    for both, expected in [([0, 0, 1, 0], [0.25, 0.5, 1, 0]), ([0, 0, 0, 0], [0.5, 1, 2, 0])]:
        found = equations.relative_precision(precision, available, np.bool_(both), CONFIG)
        assert found.tolist() == expected


def test_gaps_that_cancel_still_make_a_row_taught():
    rows = make_rows("tt", "aa", [0, 0], [0, 0], [[0.5, -0.5], [0, 0]])
    assert [x.tolist() for x in equations.availability(rows)] == [[False, False], [True, False]]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"anchor": "a"}, "one entry per row"),
        ({"spans": [(0, 1)]}, "one entry per row"),
        ({"gaps": [[0], []]}, "one gap per response token"),
        ({"shape": (2, 1)}, r"at least \(2, 2\)"),
    ],
)
def test_columns_that_do_not_fit_are_refused(change, message):
    columns = {"task": "tt", "anchor": "aa", "episode_return": [0, 1], "step_return": [0, 1]}
    with pytest.raises(ValueError, match=message):
        make_rows(**columns | {"gaps": [[0], [0, 1]]} | change)
