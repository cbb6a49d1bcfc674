"""The study's own rule, against numbers worked out by hand."""

from math import log

import numpy as np

from benchmarks.study import candidates
from examples.peer_ratio import peer_ratio
from uniopsd import load_config
from uniopsd.credit import assign_credit, initial_controller, make_rows
from uniopsd.learn.teachers import hindsight_prefix


def advantages(returns, gaps, spans=None, tasks="aaabb"):
    config = load_config("quickstart", {"method": peer_ratio.METHOD})
    rows = make_rows(tasks, tasks, returns, returns, gaps, spans=spans)
    credit, _ = assign_credit(rows, initial_controller(), 1, peer_ratio.rule, config.credit)
    return credit.advantages[: len(tasks), 0]


RETURNS = [10, 0, 0, 4, 0]
GIGPO = np.array([40 / 3, -20 / 3, -20 / 3, 4, -4])


def test_the_ratio_is_capped_centred_and_scaled_on_the_taught_rows():
    gaps = [[log(2)], [log(2), log(4)], [log(0.5), log(4)], [0], [0]]
    # The ratios 2, 5 and 2 have a deviation of √3, and their outcome credits one of 10 / √3.
    hindsight = np.array([-1, 2, -1, 0, 0]) * 10 / 3
    np.testing.assert_allclose(advantages(RETURNS, gaps), GIGPO + 3 * hindsight, atol=1e-4)


def test_only_the_actions_span_counts():
    gaps = [[-9, log(2)], [-30, log(5)], [7, log(2)], [1, 1], [0, 0]]
    spans = [(1, 2), (1, 2), (1, 2), (0, 0), (1, 2)]
    hindsight = np.array([-1, 2, -1, 0, 0]) * 10 / 3
    np.testing.assert_allclose(advantages(RETURNS, gaps, spans), GIGPO + 3 * hindsight, atol=1e-4)


def test_equal_ratios_leave_gigpo():
    for gap in (0, -0.7, 200):
        np.testing.assert_allclose(advantages(RETURNS, [[gap]] * 5), GIGPO, atol=1e-5)


def test_no_episode_reads_itself_and_the_placebo_teaches_the_same_rows(episode_rows):
    rows = episode_rows("a", 0, ["a0"], won=True) + episode_rows("a", 1, ["a1"])
    rows += episode_rows("a", 2, ["a2"], won=True) + episode_rows("b", 0, ["b0"], won=True)
    rows += episode_rows("b", 1, ["b1"]) + episode_rows("c", 0, ["c0"])

    def quoted(method):
        contexts = method.contexts(rows, load_config("quickstart", {"method": method}), {})
        by_prefix = {hindsight_prefix([row.turn.action]): row.turn.action for row in rows}
        return [by_prefix[context] if context else "" for context in contexts]

    assert quoted(peer_ratio.METHOD) == ["a2", "a0", "a0", "", "b0", ""]
    assert quoted(candidates.RATIO_PLACEBO) == ["b0", "b0", "b0", "", "a2", ""]


def test_a_peer_without_its_detours(episode_rows):
    direct = ["go to drawer 2", "open drawer 2", "take cd 1 from drawer 2", "go to safe 1", "move"]
    detours = ["look", "go to bed 1", "go to drawer 1", "open drawer 1"]
    rows = episode_rows("a", 0, ["go to bed 1"]) + episode_rows("a", 1, detours + direct, won=True)
    assert candidates.direct_peer(rows, None)[:2] == [hindsight_prefix(direct), ""]
