from uniopsd.store.scoreboard import Scoreboard

LINES = [
    {"update": 0, "eval/success": 1.0, "eval/return": -3.0},
    {"update": 1},
    {"update": 2, "eval/success": 1.0, "eval/return": -1.0, "eval/metrics/tidy": 0.2},
    {"update": 3, "eval/success": 1.0, "eval/return": -1.0, "eval/metrics/tidy": 0.4},
]


def test_the_metric_chooses_the_best_update_and_the_earliest_wins_a_tie():
    best = {
        name: Scoreboard.of(LINES, name).best(range(4)) for name in ("success", "return", "tidy")
    }
    assert best == {"success": 0, "return": 2, "tidy": 3}


def test_only_candidates_with_a_value_count():
    assert Scoreboard.of(LINES, "return").best([0, 1, 3]) == 3
    assert Scoreboard.of(LINES, "tidy").best([0, 1]) is None
