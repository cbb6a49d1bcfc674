"""An evaluation that was kept: its result and settings, and every episode as `play` reads them."""

import dataclasses
import json
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from uniopsd.config import Config, freeze, nested
from uniopsd.files import (
    PathLike,
    Record,
    as_record,
    check_format,
    read_json,
    read_records,
    user_path,
)
from uniopsd.records import Episode

FORMAT_VERSION = 1

_SUMMARY, _EPISODES = "evaluation.json", "episodes.jsonl"
_OF_A_TURN = "prompt", "anchor", "action", "valid", "reward"


class Outcome(NamedTuple):
    task: str
    won: bool
    category: str | None


@dataclasses.dataclass(frozen=True)
class SavedEvaluation:
    path: Path

    @classmethod
    def at(cls, place: PathLike) -> "SavedEvaluation | None":
        """The one in that folder, or that the file is part of."""
        path = user_path(place)
        path = path.parent if path.name in (_SUMMARY, _EPISODES) else path
        return cls(path) if (path / _SUMMARY).is_file() else None

    @property
    def episodes_file(self) -> Path:
        return self.path / _EPISODES

    @property
    def viewer(self) -> Path:
        return self.path / "viewer.html"

    def add(self, episodes: Iterable[Episode]) -> None:
        with self.episodes_file.open("a") as stream:
            for x in episodes:
                played = {"task": x.task, "seed": x.reset_seed, "sample": x.number}
                outcome = {"won": x.won, "score": x.score, "category": x.category}
                turns = {
                    "responses": [turn.response for turn in x.turns],
                    "turns": [{key: getattr(turn, key) for key in _OF_A_TURN} for turn in x.turns],
                }
                stream.write(json.dumps(played | outcome | turns) + "\n")

    def finish(self, config: Config, result: Mapping[str, Any]) -> None:
        record = {"format_version": FORMAT_VERSION, "result": result, "config": nested(config)}
        (self.path / _SUMMARY).write_text(json.dumps(record, indent=2) + "\n")

    def config(self) -> Config:
        record = as_record(read_json(path := self.path / _SUMMARY), str(path))
        check_format(record.data.get("format_version"), FORMAT_VERSION, path)
        return freeze(record.get("config", dict, "an object"), stored=True)

    def episodes(self) -> Iterator[Record]:
        return read_records(self.episodes_file)

    def outcomes(self) -> list[Outcome]:
        return [
            Outcome(
                x.identifier("task"), x.get("won", bool, "true or false"), x.data.get("category")
            )
            for x in self.episodes()
        ]
