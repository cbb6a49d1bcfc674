"""What counts as a win where an environment does not say, and what follows from that."""

from collections.abc import Sequence
from typing import Any

from uniopsd.errors import UserError
from uniopsd.records import Episode


def default_outcome(given: dict[str, Any], total: float, threshold: float | None) -> dict[str, Any]:
    """`won` after a return of `total`. Without a threshold it takes full marks.

    Marks are the rewards that must each reach 1: those in the step's info, or else the return.
    """
    if "won" in given and "marks" not in given:
        return {}
    if threshold is not None:
        return {"won": total > threshold, "marks": None}
    marks = given.get("marks", {"the return": total})
    return {"won": bool(marks) and min(marks.values()) >= 1, "marks": marks}


def _marks(episode: Episode) -> dict[str, float] | None:
    return episode.turns[-1].next_info.get("marks") if episode.turns else None


def default_metric(episodes: Sequence[Episode]) -> str:
    """Full marks say nothing of partial credit, so such a task is measured by its return."""
    return "return" if any(_marks(episode) is not None for episode in episodes) else "success"


def check_full_marks(episodes: Sequence[Episode], first_update: bool) -> None:
    """For a method that needs successful peers: stops if 1 is not the top of a reward's scale."""
    seen: dict[str, set[float]] = {}
    for episode in episodes:
        for name, value in (_marks(episode) or {}).items():
            seen.setdefault(name, set()).add(value)
    for name, values in seen.items():
        # A reward of 0 or 1, or of -1 or 1, that is never earned only shows a hard task.
        falls_short = first_update and max(values) < 1 and not values <= {0, -1}
        if max(values) > 1 or falls_short:
            raise UserError(
                f"This method learns from episodes that win, and {name} ranges from "
                f"{min(values):g} to {max(values):g}, so 1 cannot stand for full marks. Set "
                "env.win_threshold to the return above which an episode wins, or give `won`."
            )


def scored(episodes: Sequence[Episode]) -> list[Episode]:
    """Without those that no reward applied to, which must not move a group's baseline."""
    kept = [
        each for each in episodes if not (each.turns and each.turns[-1].next_info.get("unscored"))
    ]
    return kept or list(episodes)
