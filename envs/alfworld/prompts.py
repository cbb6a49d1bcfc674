"""The paper's prompt, and two short ones for small models."""

from collections.abc import Sequence

from ..dialogue import action_history
from .engine import TREATMENTS
from .expert import Knowledge

TASK_MARK = "Your task is to: "
ACTION_SCHEMAS = {
    "take .+ from .+": "take an item from a receptacle",
    "move .+ to .+": "move an item to a location",
    "heat .+ with .+": "heat an item with an appliance",
    "cool .+ with .+": "cool an item with an appliance",
    "clean .+ with .+": "clean an item with a fixture",
    "slice .+ with .+": "slice an item with a tool",
    "go to .+": "go to a location",
    "(open|close) .+": r"\1 a receptacle",
    "use .+": "use a lamp",
    "examine .+": "examine a target",
}

_ROLE = "\nYou are an expert agent operating in the ALFRED Embodied Environment."
_INSTRUCTIONS = (
    "\n\nNow it's your turn to take an action.\n"
    "You should first reason step-by-step about the current situation. "
    "This reasoning process MUST be enclosed within <think> </think> tags. \n"
    "Once you've finished your reasoning, you should choose an admissible action for current step "
    "and present it within <action> </action> tags.\n"
)
_COMPACT_TASKS = {
    "place": "{} in {}",
    "clean": "clean {} in {}",
    "heat": "heat {} in {}",
    "cool": "cool {} in {}",
    "two": "two {} in {}",
    "look": "{} under {}",
}
_BRIEF_TASKS = {
    "place": "put a {} in a {}",
    "clean": "put a clean {} in a {}",
    "heat": "put a hot {} in a {}",
    "cool": "put a cool {} in a {}",
    "two": "put two {} in a {}",
    "look": "look at a {} under a {}",
}


def paper_prompt(
    task: str, turns: Sequence[tuple[str, str]], shown: int, observation: str, commands: list[str]
) -> str:
    """The prompt after `turns` (observation, action), of which it quotes the last `shown`."""
    situation = "\nYour current observation is: "
    if turns:
        situation = (
            f" {TASK_MARK}{task}\nPrior to this step, you have already taken {len(turns)} step(s). "
            f"Below are the most recent {shown} observations and the corresponding actions you "
            f"took: {action_history(turns, shown)}\n"
            f"You are now at step {len(turns) + 1} and your current observation is: "
        )
    listed = "'\n '".join([command for command in commands if command != "help"])
    return (
        f"{_ROLE}{situation}{observation}\n"
        f"Your admissible actions of the current situation are: ['{listed}'].{_INSTRUCTIONS}"
    )


def compact_prompt(known: Knowledge, places: int | None = None) -> str:
    """The task and what the player knows that bears on it, with at most `places` to search."""
    episode = known.episode
    goal = episode.game.goal
    names = episode.game.names
    held = episode.held

    def located(*sightings: tuple[str, str] | None) -> list[str]:
        return [f"{names[found[0]]} in {names[found[1]]}" for found in sightings if found]

    def receptacle_here(receptacle: str) -> str:
        return f"{names[receptacle]} closed" if episode.is_closed(receptacle) else names[receptacle]

    def in_hand(thing: str) -> str:
        return f"{names[thing]} ready" if known.is_treated(thing) else names[thing]

    lines = {
        "task": [
            _COMPACT_TASKS[goal.kind].format(_kind(goal.object_type), _kind(goal.target_type))
        ],
        "search": [names[receptacle] for receptacle in known.unsearched()[:places]],
        "done": located(known.delivered()),
        "seen": located(known.next_object(), known.lamp()),
        "at": [receptacle_here(receptacle) for receptacle in episode.here],
        "hold": [in_hand(held)] if held else [],
    }
    return "\n".join(" ".join([label, *items]) for label, items in lines.items() if items)


def _kind(name: str) -> str:
    return name.removesuffix("type")


def _destination(known: Knowledge, held: str) -> tuple[str, list[str]]:
    """Where the object in hand belongs next, in words and as receptacles. Empty if unknown."""
    game = known.episode.game
    treatment = TREATMENTS.get(game.goal.kind)
    if treatment and not known.is_treated(held):
        appliances = game.domain.tools[treatment.action]
        return f"a {_kind(appliances[-1])}", game.of_type(*appliances)
    if found := known.lamp() or known.delivered():
        return game.names[found[1]], [found[1]]
    if game.goal.kind == "look":
        return "", []
    return f"a {_kind(game.goal.target_type)}", game.targets


def _situation(known: Knowledge) -> str:
    episode = known.episode
    game = known.episode.game
    names = game.names
    held = episode.held
    here = episode.here

    def at(receptacle: str) -> str:
        state = ", which is closed" if episode.is_closed(receptacle) else ""
        return f"at {names[receptacle]}{state}"

    def searching(kind: str) -> str:
        closed = [f", and are {at(r)}" for r in here if episode.is_closed(r)]
        return f"have found no {_kind(kind)} yet" + "".join(closed[:1])

    if not held:
        found = known.next_object()
        if not found:
            return searching(game.goal.object_type)
        thing, place = found
        verb = "see" if place in here else "saw"
        return f"{verb} {names[thing]} in {names[place]}"
    if held not in game.wanted:
        return f"hold {names[held]}, which you do not need"
    in_hand = f"the ready {names[held]}" if known.is_treated(held) else names[held]
    holding = f"hold {in_hand}, and"
    words, receptacles = _destination(known, held)
    if reached := [receptacle for receptacle in here if receptacle in receptacles]:
        return f"{holding} are {at(reached[0])}"
    if words:
        return f"{holding} are not yet at {words}"
    return f"{holding} {searching(game.goal.target_type)}"


def brief_prompt(known: Knowledge) -> str:
    """The task and how far it has got, in two sentences. It gives no hint of where to search."""
    goal = known.episode.game.goal
    task = _BRIEF_TASKS[goal.kind].format(_kind(goal.object_type), _kind(goal.target_type))
    return f"Task: {task}.\nYou {_situation(known)}."
