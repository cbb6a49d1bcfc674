"""Rows written by hand, and what the viewer's tests do in a browser."""

BROWSER_FLAGS = [
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
]
HOSTILE = "</script><!--<script>document.title='x'</script><img src=x>&amp;$runs\u2028é"


def row(episode, turn, anchor, outcome=0.0, hindsight=0.0, **fields):
    """Episode 0 wins, and the others are taught."""
    won = episode == 0
    return {
        **{"update": 1, "task": "kitchen", "episode": episode, "turn": turn, "anchor": anchor},
        **{"won": won, "valid": True, "step_return": 10.0 * won, "episode_credit": 1.0},
        **{"outcome_credit": outcome, "hindsight_credit": hindsight, "outcome_weight": 0.75},
        "fused_credit": 0.75 * outcome + 0.25 * hindsight,
        "response_tokens": ["go", f" {episode}{turn}"],
        "gaps": [0.0, 0.0] if won else [0.0, -2.0],
        "advantages": [3.0, 3.0],
        "teacher_prefix": None if won else "1. go 00",
        "prompt_ids": [0, 1],
    } | fields


ROWS = [
    row(0, 0, "door", 6, -1),  # The signs differ, but the row is untaught.
    row(0, 1, "bin"),
    row(1, 0, "door", -3, 2),  # disagrees
    row(1, 1, "sink", 0, 1),  # The signs differ, but the anchor's returns do not vary.
    row(2, 0, "door", -3, -1),
    row(2, 1, "sink", 0, -1),
    row(3, 0, "door", -3, 0),  # disagrees, as 0 is a sign
    row(0, 0, "door", task="hall"),
]


def settle(page):
    page.wait_for_selector("body[aria-busy=false]")


def texts(page, selector):
    return page.locator(selector).all_text_contents()
