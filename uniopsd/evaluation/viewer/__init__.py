"""The viewer of episodes: one HTML file that needs no network.

Each task's group is compressed on its own, and the page unpacks only the group that it shows.
"""

import base64
import gzip
import hashlib
import importlib.resources
import itertools
import json
import string
from collections.abc import Iterator
from typing import Any

from uniopsd.evaluation.pairing import Warn
from uniopsd.files import Record, as_record
from uniopsd.store.evaluations import SavedEvaluation

MOST_BYTES = 50_000_000

Turn = dict[str, Any]


def packed_task(turns: list[Turn]) -> dict[str, Any]:
    turns.sort(key=lambda turn: (turn["episode"], turn["turn"]))
    packed = gzip.compress(json.dumps(turns, separators=(",", ":")).encode(), 4, mtime=0)
    return {
        "name": turns[0]["task"],
        "episodes": len({turn["episode"] for turn in turns}),
        "won": len({turn["episode"] for turn in turns if turn["won"]}),
        "disagreements": sum(turn["disagrees"] for turn in turns),
        "turns": base64.b64encode(packed).decode(),
    }


def _evaluated_turns(episode: Record) -> Iterator[Turn]:
    """They have no credit, and each response is one piece."""
    turns = [as_record(turn, episode.where) for turn in episode.get("turns", list, "a list")]
    own = {"task": episode.identifier("task"), "episode": episode.get("sample", int, "a number")}
    own |= {"won": episode.get("won", bool, "true or false"), "disagrees": False}
    for index, (turn, response) in enumerate(zip(turns, episode.texts("responses"), strict=False)):
        seen = {name: turn.text(name) for name in ("prompt", "anchor")}
        shown = {"tokens": [response], "gaps": [0], "advantages": [0], "turn": index}
        to_go = sum(later.number("reward") for later in turns[index:])
        yield own | seen | shown | {"valid": turn.data.get("valid", True), "step_return": to_go}


def evaluation_page(saved: SavedEvaluation, name: str, warn: Warn) -> str:
    """The viewer of a kept evaluation."""
    tasks: list[dict[str, Any]] = []
    size = 0
    for _, episodes in itertools.groupby(saved.episodes(), lambda kept: kept.identifier("task")):
        if size > MOST_BYTES:
            warn(f"The viewer is full with the first {len(tasks)} tasks.")
            break
        if turns := [turn for episode in episodes for turn in _evaluated_turns(episode)]:
            tasks.append(packed_task(turns))
            size += len(tasks[-1]["turns"])
    return page_of([{"name": name, "updates": [{"name": "evaluation", "tasks": tasks}]}])


def page_of(runs: list[dict[str, Any]]) -> str:
    folder = importlib.resources.files(__name__)
    page, style, script = (
        (folder / f"viewer.{kind}").read_text("utf-8") for kind in ("html", "css", "js")
    )
    return string.Template(page).substitute(
        style=style,
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        # Without a `<`, no name can end the element that holds it.
        runs=json.dumps(runs).replace("<", "\\u003c"),
    )
