"""The native engine: ALFRED's rules in plain Python, worded by each game's own grammar."""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

from uniopsd.errors import UserError
from uniopsd.files import Record

from .grammar import NEGATIONS, SUBJECTS, Names, read_grammar
from .pddl import Facts, read_domain, read_problem

# An action of the domain, then the identifiers that its command names.
Move = tuple[str, ...]
_Parsed = TypeVar("_Parsed")


class Treatment(NamedTuple):
    """One of the three things that an appliance does to a held object."""

    action: str
    needs: str
    gives: str
    undoes: str | None


TREATMENTS = {
    "clean": Treatment("cleanobject", "cleanable", "isclean", None),
    "heat": Treatment("heatobject", "heatable", "ishot", "iscool"),
    "cool": Treatment("coolobject", "coolable", "iscool", "ishot"),
}
_BY_ACTION = {treatment.action: treatment for treatment in TREATMENTS.values()}

_TRACES = "not_inreceptacle", "objectatlocation"


def _parse(file: Record, field: str, reader: Callable[..., _Parsed], *context: Any) -> _Parsed:
    text = file.text(field)
    try:
        return reader(text, *context)
    except UserError as error:
        remedy = "Restore the file, or if it is meant so, set env.engine=textworld"
        raise file.error(field, f"is refused by the native engine: {error}. {remedy}") from None


def _names(facts: Facts) -> Names:
    """Within a kind, ALFWorld numbers things downwards in identifier order."""
    identifiers = {identifier for rows in facts.values() for row in rows for identifier in row}
    names = {}
    counts = Counter[str]()
    for identifier in sorted(identifiers, reverse=True):
        kind, numbered, _ = identifier.partition("_bar_")
        if numbered:
            if "basin" in identifier:
                kind += "basin"
            counts[kind] += 1
        names[identifier] = f"{kind} {counts[kind] if numbered else ''}"
    return names


class Game:
    """All that never changes in a game. It is parsed once and shared by its episodes."""

    def __init__(self, file: Record) -> None:
        self.domain = _parse(file, "pddl_domain", read_domain)
        facts, self.goal = _parse(file, "pddl_problem", read_problem, self.domain)
        self.grammar = _parse(file, "grammar", read_grammar, self.domain)
        self.start: Facts = facts | dict.fromkeys(NEGATIONS, frozenset())
        self.names = _names(facts)
        self.intro = self.grammar.intro(self.start, {}, self.names)
        ((self.agent, self.entrance),) = facts["atlocation"]
        self.types = {row[0]: row[1] for row in facts["objecttype"] | facts["receptacletype"]}
        # Reverse identifier order puts number 1 of each kind first.
        self.locations = {row[0]: row[1] for row in sorted(facts["receptacleatlocation"])[::-1]}
        self.receptacles_at: dict[str, list[str]] = defaultdict(list)
        for receptacle, location in self.locations.items():
            self.receptacles_at[location].append(receptacle)
        self.wanted = self.of_type(self.goal.object_type)
        self.targets = self.of_type(self.goal.target_type)
        anywhere: list[Move] = [(name,) for name in self.domain.actions if not SUBJECTS[name]]
        anywhere += [("gotolocation", receptacle) for receptacle in self.locations]
        self.standing_moves = {self.command(move): move for move in anywhere}

    def of_type(self, *types: str) -> list[str]:
        """The things of these types, lowest number first."""
        return sorted((thing for thing, kind in self.types.items() if kind in types), reverse=True)

    def fits(self, thing: str, receptacle: str) -> bool:
        return (self.types.get(receptacle), self.types.get(thing)) in self.start["cancontain"]

    def command(self, move: Move) -> str:
        return self.grammar.commands[move[0]].format(*[self.names[thing] for thing in move[1:]])


class Episode:
    """One play of a game. A move replaces fields and changes none, so `copy.copy` forks it."""

    __slots__ = ("facts", "game", "held", "location", "moves", "observation", "won")

    def __init__(self, game: Game) -> None:
        self.game = game
        self.facts = game.start
        self.location = game.entrance
        self.held: str | None = None
        self.observation = game.intro
        self._refresh()

    @property
    def admissible(self) -> list[str]:
        return sorted(self.moves)

    @property
    def here(self) -> list[str]:
        """The receptacles at the agent's location."""
        return self.game.receptacles_at.get(self.location, [])

    def holds(self, predicate: str, *arguments: str) -> bool:
        return arguments in self.facts[predicate]

    def is_closed(self, receptacle: str) -> bool:
        return self.holds("openable", receptacle) and not self.holds("opened", receptacle)

    def step(self, command: str) -> None:
        move = self.moves.get(command.strip())
        if move is None:
            self.observation = "Nothing happens."
            return
        binding = self._binding(move)
        self._apply(move)
        self.observation = self.game.grammar.replies[move[0]](self.facts, binding, self.game.names)
        self._refresh()

    def state_key(self) -> str:
        """A hash of what has changed, but for facts that only record where things have been."""
        changes = []
        for name, facts in self.facts.items():
            start = self.game.start[name]
            if name not in _TRACES and facts is not start and facts != start:
                changes.append((name, sorted(facts ^ start)))
        return hashlib.blake2b(repr(sorted(changes)).encode(), digest_size=8).hexdigest()

    def close(self) -> None:
        """Nothing to release, unlike an episode of the stock engine."""

    def _binding(self, move: Move) -> dict[str, str]:
        """The value of each of the action's PDDL parameters, which its reply may mention."""
        game = self.game
        action = move[0]
        binding = dict(zip(SUBJECTS[action], move[1:], strict=True), a=game.agent)
        if "l" in game.domain.actions[action]:
            binding["l"] = self.location
        if action == "gotolocation":
            binding.update(lstart=self.location, lend=game.locations[move[1]])
        elif action == "putobject":
            binding.update(ot=game.types[move[1]], rt=game.types[move[2]])
        elif action == "toggleobject":
            binding["r"] = next(r for r in self.here if self.holds("inreceptacle", move[1], r))
        return binding

    def _set(self, value: bool, predicate: str, *arguments: str) -> None:
        rows = self.facts[predicate]
        self.facts = self.facts | {predicate: rows | {arguments} if value else rows - {arguments}}

    def _apply(self, move: Move) -> None:
        match move:
            case ("gotolocation", receptacle):
                self.location = self.game.locations[receptacle]
                self.facts = self.facts | {
                    "atlocation": frozenset({(self.game.agent, self.location)})
                }
            case ("openobject" | "closeobject" as action, receptacle):
                self._set(action == "openobject", "opened", receptacle)
            case ("pickupobject" | "putobject" as action, thing, receptacle):
                taken = action == "pickupobject"
                self.held = thing if taken else None
                self._set(taken, "holds", self.game.agent, thing)
                self._set(taken, "holdsany", self.game.agent)
                self._set(taken, "not_inreceptacle", thing, receptacle)
                self._set(not taken, "inreceptacle", thing, receptacle)
                self._set(not taken, "objectatlocation", thing, self.location)
            case ("toggleobject", thing):
                self._set(True, "istoggled", thing)
            case ("sliceobject", thing, _):
                self._set(True, "issliced", thing)
            case (action, thing, _):
                self._set(True, _BY_ACTION[action].gives, thing)
                if undone := _BY_ACTION[action].undoes:
                    self._set(False, undone, thing)

    def _refresh(self) -> None:
        game = self.game
        self.moves = game.standing_moves.copy()
        for receptacle in self.here:
            del self.moves[game.command(("gotolocation", receptacle))]
            self.moves.update({game.command(move): move for move in self._moves_at(receptacle)})
        if self.held:
            self.moves.update({game.command(move): move for move in self._moves_with(self.held)})
        self.won = self._goal_is_met()

    def _moves_at(self, receptacle: str) -> Iterator[Move]:
        held = self.held
        closed = self.is_closed(receptacle)
        yield "examinereceptacle", receptacle
        if self.holds("openable", receptacle):
            yield "openobject" if closed else "closeobject", receptacle
        for thing in [row[0] for row in self.facts["inreceptacle"] if row[1] == receptacle]:
            if self.holds("toggleable", thing):
                yield "toggleobject", thing
            if not held and not closed and self.holds("pickupable", thing):
                yield "pickupobject", thing, receptacle
        if not held:
            return
        if not closed and self.game.fits(held, receptacle):
            yield "putobject", held, receptacle
        for treatment in TREATMENTS.values():
            appliances = self.game.domain.tools[treatment.action]
            if self.game.types.get(receptacle) in appliances and self.holds(treatment.needs, held):
                yield treatment.action, held, receptacle

    def _moves_with(self, held: str) -> Iterator[Move]:
        yield "examineobject", held
        if self.game.types.get(held) in self.game.domain.tools["sliceobject"]:
            for (thing,) in self.facts["sliceable"]:
                if self.holds("objectatlocation", thing, self.location):
                    yield "sliceobject", thing, held

    def _goal_is_met(self) -> bool:
        game = self.game
        inside = self.facts["inreceptacle"]
        if game.goal.kind == "look":
            return self.held in game.wanted and any(
                self.holds("toggleable", lamp) and (lamp, receptacle) in inside
                for lamp in game.targets
                if self.holds("istoggled", lamp)
                for receptacle in self.here
            )
        ready = game.wanted
        if treatment := TREATMENTS.get(game.goal.kind):
            ready = [
                o
                for o in ready
                if self.holds(treatment.gives, o) and self.holds(treatment.needs, o)
            ]
        placed = [r for thing in ready for r in game.targets if (thing, r) in inside]
        if game.goal.kind == "two":
            return len(set(placed)) < len(placed)  # Some receptacle holds two.
        return bool(placed)
