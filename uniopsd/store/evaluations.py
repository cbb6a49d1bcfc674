"""Evaluations on disk: those that `evaluate --out` keeps, and what a run keeps of its own."""

import dataclasses
import json
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from uniopsd.config import Config, nested, public_values
from uniopsd.errors import UserError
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
from uniopsd.store.migrations import stored_config
from uniopsd.store.outcomes import (
    Outcome,
    Outcomes,
    measured_return,
    measures,
    optional_text,
    prompt_digest,
)

FORMAT_VERSION = 1

_SUMMARY = "evaluation.json"
_EPISODES = "episodes.jsonl"
_TURN_FIELDS = "prompt", "anchor", "action", "valid", "reward", "cut_off"


class RunEvaluation(NamedTuple):
    """All that a run evaluates at one update."""

    update: int
    metric: str  # `eval.metric`, or what `auto` came to
    score: float | None  # its value on `eval.split`
    metrics: dict[str, float]
    outcomes: dict[str, list[Outcome]]  # by split
    examples: dict[str, list[dict[str, Any]]]  # a few whole episodes of each split


def episode_record(episode: Episode, fingerprint: str | None) -> dict[str, Any]:
    """An episode with its prompts and responses, as `play` and `imitate` read it."""
    return {
        "task": episode.task,
        "seed": episode.reset_seed,
        "sample": episode.number,
        "won": episode.won,
        "score": episode.score,
        "return": measured_return(episode),
        "metrics": episode.metrics,
        "category": episode.category,
        "environment": episode.environment,
        "fingerprint": fingerprint,
        "responses": [turn.response for turn in episode.turns],
        "turns": [{name: getattr(turn, name) for name in _TURN_FIELDS} for turn in episode.turns],
    }


def _outcome(episode: Record) -> Outcome:
    """Reads an `episode_record`. Those of 752d3c9 have no metrics and no fingerprint."""
    turns = [as_record(turn, episode.where) for turn in episode.get("turns", list, "a list")]
    score = None if episode.data.get("score") is None else episode.number("score")
    metrics = as_record(episode.data.get("metrics", {}), episode.where)
    total_reward = sum(turn.number("reward") for turn in turns)
    return Outcome(
        task=episode.identifier("task"),
        won=episode.get("won", bool, "true or false"),
        category=optional_text(episode, "category"),
        values=measures(
            total_reward=None if episode.data.get("return", 0) is None else total_reward,
            score=score,
            metrics={name: metrics.number(name) for name in metrics.data},
        ),
        environment=optional_text(episode, "environment"),
        fingerprint=optional_text(episode, "fingerprint"),
        first_prompt=prompt_digest(turns[0].text("prompt")) if turns else None,
    )


@dataclasses.dataclass(frozen=True)
class SavedEvaluation:
    """A folder with an evaluation's result and settings, and all its episodes."""

    path: Path

    @classmethod
    def at(cls, place: PathLike) -> "SavedEvaluation | None":
        """The one in that folder, or that the file is part of."""
        path = user_path(place)
        if path.name in (_SUMMARY, _EPISODES):
            path = path.parent
        return cls(path) if (path / _SUMMARY).is_file() else None

    @property
    def episodes_file(self) -> Path:
        return self.path / _EPISODES

    @property
    def viewer(self) -> Path:
        return self.path / "viewer.html"

    def add(self, records: Iterable[Mapping[str, Any]]) -> None:
        with self.episodes_file.open("a") as stream:
            stream.writelines(json.dumps(record) + "\n" for record in records)

    def finish(self, config: Config, result: Mapping[str, Any]) -> None:
        record = {
            "format_version": FORMAT_VERSION,
            "result": result,
            "config": nested(public_values(config)),
        }
        (self.path / _SUMMARY).write_text(json.dumps(record, indent=2) + "\n")

    def _summary(self) -> Record:
        path = self.path / _SUMMARY
        record = as_record(read_json(path), str(path))
        check_format(record.data.get("format_version"), FORMAT_VERSION, path)
        return record

    def config(self) -> Config:
        return stored_config(self._summary().get("config", dict, "an object"), self._description())

    def _description(self) -> dict[str, Any]:
        summary = self._summary()
        result = summary.get("result", dict, "an object")
        return as_record(result.get("environment", {}), summary.where).data

    def episodes(self) -> Iterator[Record]:
        return read_records(self.episodes_file)

    def outcomes(self) -> Outcomes:
        episodes = [_outcome(episode) for episode in self.episodes()]
        if not episodes:
            raise UserError(f"{self.episodes_file} has no episodes. Run the evaluation again.")
        return Outcomes(episodes, self._description())
