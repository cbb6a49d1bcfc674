"""The quickstart's game: find a thing in a small house, and carry it to a place.

Nine times in ten a thing lies in one of its two usual places. Seven turns leave time to look in
four of the ten, so knowing the house wins about 92% and blind search about 40%. A successful peer's
actions tell where the thing was.
"""

import functools
import random
from collections.abc import Sequence
from typing import Any, NamedTuple

from uniopsd.errors import UserError

from .dialogue import TextEnv

PLACES = ("bed", "bin", "box", "chair", "desk", "drawer", "shelf", "sink", "sofa", "table")
THINGS = ("apple", "book", "bowl", "coin", "cup", "hat", "key", "pen", "soap", "towel")
USUAL = {thing: tuple(PLACES[(3 * i + j) % 10] for j in (0, 1)) for i, thing in enumerate(THINGS)}

_SPLITS = {"test": range(1024), "train": range(1024, 21024)}
_USUAL_SHARE = 0.9
_LEANING = 1.5  # how much the demonstrator favours a usual place: little, so there is much to learn
_TRUST = 0.6  # how often it goes straight to where hindsight says the thing was


class Layout(NamedTuple):
    thing: str
    goal: str
    places: tuple[str, ...]  # where each of THINGS lies


@functools.cache
def _layouts() -> list[Layout]:
    """Distinct layouts, so that the splits share none. `random()` is stable between Pythons."""
    draw = random.Random(0).random

    def pick(options: Sequence[str]) -> str:
        return options[int(draw() * len(options))]

    def hiding_place(thing: str) -> str:
        unusual = [place for place in PLACES if place not in USUAL[thing]]
        return pick(USUAL[thing] if draw() < _USUAL_SHARE else unusual)

    layouts: dict[tuple[str, ...], Layout] = {}
    while len(layouts) < _SPLITS["train"].stop:
        places = tuple(map(hiding_place, THINGS))
        thing = pick(THINGS)
        goal = pick([place for place in PLACES if place != places[THINGS.index(thing)]])
        layouts.setdefault(places, Layout(thing, goal, places))
    return list(layouts.values())


class HouseholdEnv(TextEnv):
    """A response is a bare command: `go PLACE`, `take THING` or `put THING`."""

    def __init__(self, max_turns: int = 7) -> None:
        self.max_turns = max_turns

    def tasks(self, split: str) -> list[str]:
        if split not in _SPLITS:
            raise UserError(f"The household game has no split '{split}'. Choose train or test.")
        return list(map(str, _SPLITS[split]))

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[str, dict[str, Any]]:
        super().reset(seed=seed)
        task = (options or {}).get("task")
        task = str(self.np_random.choice(_SPLITS["train"]) if task is None else task)
        if not (task.isdecimal() and len(task) < 9 and int(task) < len(_layouts())):
            raise UserError(
                f"There is no household task '{task}'. They are 0 to {len(_layouts()) - 1}."
            )
        self.thing, self.goal, places = _layouts()[int(task)]
        self.where = dict(zip(THINGS, places, strict=True))
        self.place = "door"
        self.held = ""
        self.turns = 0
        self.visited: list[str] = []
        return self._observe()

    def step(self, action: str) -> tuple[str, float, bool, bool, dict[str, Any]]:
        command = " ".join(action.lower().split())
        verb, _, name = command.partition(" ")
        self.turns += 1
        if command in self._admissible():
            self._run(verb, name)
        prompt, info = self._observe()
        valid = name in {"go": PLACES, "take": THINGS, "put": THINGS}.get(verb, ())
        info |= {"action": command, "valid": valid}
        return prompt, 10.0 * info["won"], info["won"], self.turns >= self.max_turns, info

    def state_key(self) -> str:
        return " ".join([self.place, *self.where.values()])

    def _run(self, verb: str, name: str) -> None:
        if verb == "go":
            self.place = name
            if name not in self.visited:
                self.visited.append(name)
        elif verb == "take":
            self.held = name
            self.where[name] = "hand"
        else:
            self.held = ""
            self.where[name] = self.place

    def _visible(self) -> list[str]:
        return [thing for thing, place in self.where.items() if place == self.place]

    def _admissible(self) -> list[str]:
        moves = [f"go {place}" for place in PLACES if place != self.place]
        if self.held:
            return [*moves, f"put {self.held}"]
        return moves + [f"take {thing}" for thing in self._visible()]

    def _observe(self) -> tuple[str, dict[str, Any]]:
        anchor = f"holding {self.held or 'nothing'} at {self.place}"
        # Capitals give the task's words tokens of their own, which a tiny model learns much sooner.
        task = f"bring {self.thing.upper()} to {self.goal.upper()}"
        state = anchor.replace(f"at {self.goal}", f"at {self.goal.upper()}")
        prompt = " ".join([task, "seen", *self.visited, "see", *self._visible(), state])
        won = self.where[self.thing] == self.goal
        info = {"anchor": anchor, "won": won, "admissible": self._admissible()}
        return prompt, info | {"skill_hint": self.thing}

    def expert_response(self) -> str:
        """A demonstrator that carries things well, and searches little better than blindly."""
        if self.held:
            arrived = self.held != self.thing or self.place == self.goal
            return f"put {self.held}" if arrived else f"go {self.goal}"
        if self.thing in self._visible():
            return f"take {self.thing}"
        unseen = [place for place in PLACES if place not in self.visited] or list(PLACES)
        weights = [_LEANING if place in USUAL[self.thing] else 1.0 for place in unseen]
        return f"go {self.np_random.choice(unseen, p=[w / sum(weights) for w in weights])}"

    def informed_response(self, hindsight: Sequence[str]) -> str:
        """The demonstrator, having read the actions of an episode that won."""
        searching = not self.held and self.thing not in self._visible()
        if searching and self.np_random.random() < _TRUST:
            return hindsight[hindsight.index(f"take {self.thing}") - 1]
        return self.expert_response()
