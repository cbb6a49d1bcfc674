"""What a run says of its fusion and of its returns."""

import pytest

from uniopsd.methods.table import method_of
from uniopsd.settings import freeze
from uniopsd.training.advice import Adviser, point_out_futile

HEALTHY = {"rollout/valid": 1, "rollout/uniform_groups": 0.2, "rollout/success": 0.4}
MEASURED = {"credit/correlation": 0.3, "credit/rho_average": 0.12, "credit/availability": 0.2}


def said(caplog, weights, line=MEASURED, **overrides):
    adviser = Adviser(freeze({}, {"num_updates": len(weights), **overrides}))
    for update, weight in enumerate(weights, 1):
        credit = {"credit/global_weight": weight, "credit/mean_weight": 0.998, "credit/rho_used": 0}
        adviser.review(HEALTHY | credit | line | {"update": update, "rollout/rows": 200})
    return caplog.messages


def test_it_is_said_once_with_the_correlation_and_the_shrinkage(caplog):
    (message,) = said(caplog, [1, 0.9, *[0.995] * 20])
    assert "updates 3 to 7" in message and "0.998" in message
    # 2.33 / sqrt(10 × 40) = 0.1165
    assert "correlate at 0.12" in message and "shrinkage of 0.12" in message
    assert "about 40 rows" in message and "rollout.tasks" in message and "frozen_rho" in message


def test_a_short_run_is_told_at_its_end(caplog):
    (message,) = said(caplog, [1, 1], line={})
    assert "updates 1 to 2" in message and "Too few rows had both" in message


@pytest.mark.parametrize(
    ("weights", "line", "overrides"),
    [
        ([1], MEASURED, {}),
        ([1, *[0.83] * 9], MEASURED, {}),
        ([0.995] * 9, MEASURED | {"credit/mean_weight": 0.92}, {}),
        ([1] * 9, MEASURED, {"credit.fusion": False}),
        ([0.995] * 9, MEASURED | {"credit/rho_used": 0.05}, {"credit.rho_0": 0.05}),
    ],
)
def test_nothing_is_said_where_it_works_or_was_chosen(caplog, weights, line, overrides):
    assert said(caplog, weights, line, **overrides) == []


@pytest.mark.parametrize(("method", "warnings"), [("grpo", 2), ("opd", 0)])
def test_only_a_method_that_learns_from_returns_needs_them_to_differ(caplog, method, warnings):
    config = freeze({}, {"method": method, "rollout.group_size": 1, "teacher.model": "big"})
    point_out_futile(config, method_of(config))
    Adviser(config).review(HEALTHY | {"update": 1, "rollout/uniform_groups": 1})
    assert sum("rollout.group_size" in message for message in caplog.messages) == warnings
