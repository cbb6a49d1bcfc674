"""The paper's prompt, and a compact one for small models."""

from collections.abc import Sequence

from ..dialogue import action_history
from .expert import Knowledge

TASK_MARK = "Your task is to: "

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
    goal, names, held = episode.game.goal, episode.game.names, episode.held

    def located(*sightings: tuple[str, str] | None) -> list[str]:
        return [f"{names[found[0]]} in {names[found[1]]}" for found in sightings if found]

    kinds = (kind.removesuffix("type") for kind in (goal.object_type, goal.target_type))
    lines = {
        "task": [_COMPACT_TASKS[goal.kind].format(*kinds)],
        "search": [names[receptacle] for receptacle in known.unsearched()[:places]],
        "done": located(known.delivered()),
        "seen": located(known.next_object(), known.lamp()),
        "at": [names[r] + " closed" * episode.is_closed(r) for r in episode.here],
        "hold": [names[held] + " ready" * known.is_treated(held)] if held else [],
    }
    return "\n".join(" ".join([label, *items]) for label, items in lines.items() if items)
