"""What the command line makes of a user's exceptions, slow steps and Ctrl-C."""

import contextlib
import json
import signal
import time

import pytest

from tests.runs import printed
from tests.slow import most_at_once
from uniopsd.cli import main
from uniopsd.console.interrupts import insistent_interrupt


def play_flags(folder, episodes, /, **options):
    lines = [{"task": str(task), "responses": ["a", "bc"][: 2 - task % 2]} for task in episodes]
    (folder / "episodes.jsonl").write_text("\n".join(map(json.dumps, lines)))
    environment = ["--config.env.id=tests.slow:Waiting-v0", "--config.env.options"]
    return [
        "play",
        "--config=quickstart",
        *environment,
        json.dumps(options),
        f"{folder}/episodes.jsonl",
    ]


def test_play_overlaps_calls_and_prints_the_same(tmp_path, capsys):
    alone = printed(capsys, *play_flags(tmp_path, range(7)))
    slow = play_flags(tmp_path, range(7), seconds=0.1, folder=str(tmp_path))
    assert printed(capsys, *slow, "--config.rollout.concurrency=4") == alone
    assert most_at_once(tmp_path) == 4
    assert [episode["metrics"]["length"] for episode in alone[:2]] == [2, 1]


@pytest.mark.parametrize("concurrency", [0, 2])
def test_an_exception_shows_the_users_frames_and_debug_shows_ours(concurrency, tmp_path, capsys):
    flags = [
        *play_flags(tmp_path, [0], oddity="1 / 0"),
        f"--config.rollout.concurrency={concurrency}",
    ]
    assert main([*flags, "--debug"]) == 1
    assert "uniopsd/cli.py" in capsys.readouterr().err
    assert main(flags) == 1
    shown = capsys.readouterr().err
    assert "in do_oddity" in shown and "ZeroDivisionError" in shown and "uniopsd/" not in shown


def test_an_interrupt_that_was_swallowed_comes_again_but_spares_the_clean_up():
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    reached = []
    with pytest.raises(KeyboardInterrupt), insistent_interrupt():
        with contextlib.suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        try:
            time.sleep(9)
            reached.append("the end")
        finally:
            time.sleep(0.7)
            reached.append("the clean-up")
    signal.signal(signal.SIGINT, earlier)
    assert reached == ["the clean-up"]
