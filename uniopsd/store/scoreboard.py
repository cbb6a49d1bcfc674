"""A run's evaluations so far, from which its best checkpoint is chosen."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence

from uniopsd.store.outcomes import metric_key


@dataclasses.dataclass
class Scoreboard:
    first_update: int  # 0, or the step that the run branched from
    scores: dict[int, float | None]  # `eval.metric` by evaluated update; None if it had no value

    @classmethod
    def of(cls, lines: Sequence[Mapping[str, float]], metric: str) -> "Scoreboard":
        """The scoreboard that these lines of `metrics.jsonl` tell."""
        key = f"eval/{metric_key(metric)}"
        scores = {int(line["update"]): line.get(key) for line in lines if "eval/success" in line}
        return cls(int(lines[0]["update"]) if lines else 0, scores)

    def best(self, among: Iterable[int]) -> int | None:
        """The earliest of these updates with the highest score, if any of them has a score."""
        candidates = set(among)
        scored = {
            update: score
            for update, score in sorted(self.scores.items())
            if update in candidates and score is not None
        }
        return max(scored, key=scored.__getitem__, default=None)
