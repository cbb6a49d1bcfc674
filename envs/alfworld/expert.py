"""A policy that wins from any winnable state, knowing the whole room or only what it has seen."""

import dataclasses
import operator
from collections.abc import Callable, Iterable

from .engine import TREATMENTS, Episode, Game, Move

# Large open surfaces show most for a turn; cabinets and drawers are many, and cost two turns each.
_SEARCH_ORDER = (
    *("countertop", "diningtable", "desk", "sidetable", "coffeetable", "dresser", "sofa", "bed"),
    *("armchair", "toilet", "tvstand", "ottoman", "cart", "sinkbasin", "bathtubbasin", "fridge"),
    *("garbagecan", "shelf", "microwave", "stoveburner", "coffeemachine", "cabinet", "drawer"),
)
_RANK = {f"{kind}type": rank for rank, kind in enumerate(_SEARCH_ORDER)}
_SEARCH: Move = ("search",)  # stands for whichever move looks further

Pick = Callable[[list[str]], str]


@dataclasses.dataclass
class Knowledge:
    """What a player knows of an episode.

    Only the player moves things, so what it once saw in a receptacle, amended by its own moves,
    is what is there now. The methods read the state only through `searched` and `treated`.
    """

    episode: Episode
    searched: set[str] = dataclasses.field(default_factory=set)
    treated: set[str] = dataclasses.field(default_factory=set)

    @classmethod
    def complete(cls, episode: Episode) -> "Knowledge":
        return cls(episode, set(episode.game.locations), set(episode.game.wanted))

    def observe(self, move: Move | None) -> None:
        """Takes in the turn that has just ended; `move` is None if nothing happened."""
        episode = self.episode
        self.searched.update(r for r in episode.here if not episode.is_closed(r))
        treatment = TREATMENTS.get(episode.game.goal.kind)
        if move and treatment and move[0] == treatment.action:
            self.treated.add(move[1])

    def is_treated(self, thing: str) -> bool:
        """Whether `thing` is known to be as clean, hot or cool as the task asks."""
        treatment = TREATMENTS.get(self.episode.game.goal.kind)
        if not treatment or thing not in self.treated:
            return False
        return self.episode.holds(treatment.gives, thing)

    def _sightings(self, things: list[str], receptacles: Iterable[str]) -> list[tuple[str, str]]:
        inside = self.episode.facts["inreceptacle"]
        known = [receptacle for receptacle in receptacles if receptacle in self.searched]
        return [(thing, r) for r in known for thing in things if (thing, r) in inside]

    def _nearest(self, things: list[str]) -> tuple[str, str] | None:
        receptacles = [*self.episode.here, *self.episode.game.locations]
        return next(iter(self._sightings(things, receptacles)), None)

    def delivered(self) -> tuple[str, str] | None:
        """The first of two objects and the receptacle that it is in, once it is there."""
        game = self.episode.game
        if game.goal.kind != "two":
            return None
        return next(iter(self._sightings(game.wanted, game.targets)), None)

    def next_object(self) -> tuple[str, str] | None:
        """An object that the task still needs, and where it lies."""
        episode = self.episode
        used = (episode.held, *(self.delivered() or ()))
        return self._nearest(
            [o for o in episode.game.wanted if o not in used and episode.holds("pickupable", o)]
        )

    def lamp(self) -> tuple[str, str] | None:
        """A lamp that the task needs, and where it stands."""
        game = self.episode.game
        return self._nearest(game.targets) if game.goal.kind == "look" else None

    def unsearched(self) -> list[str]:
        """For each kind of receptacle, in search order, the highest number unsearched elsewhere."""
        game = self.episode.game
        here = self.episode.here
        left = [r for r in game.locations if r not in self.searched and r not in here]
        by_kind = {game.types.get(receptacle, ""): receptacle for receptacle in left}
        kinds = sorted(by_kind, key=lambda kind: (_RANK.get(kind, len(_RANK)), kind))
        return [by_kind[kind] for kind in kinds]


def expert_command(known: Knowledge, pick: Pick = operator.itemgetter(0)) -> str:
    """The next command, or a look around where the game can no longer be won.

    `pick` chooses where to search among the kinds of places, which come likeliest first.
    """
    episode = known.episode
    move = _carry(known, episode.held) if episode.held else _fetch(known)
    if move == _SEARCH:
        move = _search(known, pick)
    return episode.game.command(move or ("look",))


def _fetch(known: Knowledge) -> Move | None:
    found = known.next_object()
    if not found:
        return _SEARCH
    return _reach_into(known.episode, "pickupobject", found[0], [found[1]])


def _carry(known: Knowledge, held: str) -> Move | None:
    episode = known.episode
    game = known.episode.game
    if held not in game.wanted:
        return _reach_into(episode, "putobject", held, _homes(game, held))
    if game.goal.kind == "look":
        lamp = known.lamp()
        if not lamp:
            return _SEARCH
        return ("toggleobject", lamp[0]) if lamp[1] in episode.here else ("gotolocation", lamp[1])
    treatment = TREATMENTS.get(game.goal.kind)
    if treatment and not known.is_treated(held):
        appliances = game.of_type(*game.domain.tools[treatment.action])
        return _use(episode, treatment.action, held, appliances)
    delivered = known.delivered()
    return _reach_into(episode, "putobject", held, [delivered[1]] if delivered else game.targets)


def _homes(game: Game, thing: str) -> list[str]:
    homes = [receptacle for receptacle in game.locations if game.fits(thing, receptacle)]
    return sorted(homes, key=lambda receptacle: _RANK.get(game.types[receptacle], len(_RANK)))


def _search(known: Knowledge, pick: Pick) -> Move | None:
    for receptacle in known.episode.here:
        if known.episode.is_closed(receptacle):
            return "openobject", receptacle
    places = known.unsearched()
    return ("gotolocation", pick(places)) if places else None


def _use(episode: Episode, action: str, thing: str, receptacles: list[str]) -> Move | None:
    """The action at one of `receptacles` if one is here, or else the way to the first."""
    for receptacle in episode.here:
        if receptacle in receptacles:
            return action, thing, receptacle
    return next((("gotolocation", r) for r in receptacles if r in episode.game.locations), None)


def _reach_into(episode: Episode, action: str, thing: str, receptacles: list[str]) -> Move | None:
    move = _use(episode, action, thing, receptacles)
    if move and move[0] == action and episode.is_closed(move[2]):
        return "openobject", move[2]
    return move
