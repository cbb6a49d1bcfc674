"""What the model reads, and how its response becomes an action."""

import itertools
import re
from collections.abc import Sequence

_INSTRUCTIONS = (
    "You are an agent in ScienceWorld. Complete the task by interacting with the environment.\n"
    "Available action forms:\n"
    "open OBJ; close OBJ; activate OBJ; deactivate OBJ; connect OBJ to OBJ;\n"
    "disconnect OBJ; use TOOL on OBJ; look around; look at OBJ; look in OBJ;\n"
    "read OBJ; move OBJ to CONTAINER; pick up OBJ; put down OBJ;\n"
    "pour OBJ into CONTAINER; dunk CONTAINER into LIQUID; mix CONTAINER;\n"
    "go to ROOM; eat OBJ; flush OBJ; focus on OBJ; wait; wait1; task; inventory.\n"
    "Use object names from observations. If the environment asks you to disambiguate,\n"
    "answer with the corresponding option number as your next action.\n"
    "Return exactly one action in <action>...</action>, with no reasoning or extra text."
)
# The simulator's replies to what it cannot parse, and to a bad answer to a numbered choice.
_NOT_UNDERSTOOD = re.compile(r"no known action matches|\AUnknown action\.", re.IGNORECASE)
_LISTED_OBJECT = re.compile("\tan? ", re.IGNORECASE)

ACTION_SCHEMAS = {
    "focus on .+": "focus on a task object",
    "use .+ on .+": "use a tool on a target",
    "connect .+ to .+": "connect two electrical terminals",
    "move .+ to .+": "move an object to a container",
    "pour .+ into .+": "pour a liquid into a container",
    "pick up .+": "pick up an object",
    "go to .+": "go to a room",
    "(open|close|activate|deactivate|mix|read|look at|look in) .+": r"\1 a target",
    "(wait|wait1|look around|inventory|task)": r"\1",
}


def prompt(task: str, turns: Sequence[tuple[str, str]], shown: int, observation: str) -> str:
    """The prompt after `turns` (observation, action), of which it quotes the last `shown`."""
    recent = turns[len(turns) - shown :]
    history = "\n\n".join(f"Observation: {seen}\nAction: {action}" for seen, action in recent)
    return (
        f"{_INSTRUCTIONS}\n\n"
        f"Task: {task}\n\n"
        f"Recent interaction history:\n{history or '(none)'}\n\n"
        f"Current observation:\n{observation}\n\n"
        "Your next action:"
    )


def _offered_action(response: str) -> str:
    """The body of the first `<action>` span, or else the line that follows `Action:`."""
    # Two searches, because one lazy pattern takes quadratic time on unclosed tags.
    opening = re.search("<action>", response, re.IGNORECASE)
    rest = response[opening.end() :] if opening else ""
    closing = re.search("</action>", rest, re.IGNORECASE)
    if closing:
        return rest[: closing.start()]
    line = re.search(r"^Action:\s*(.*)", response, re.IGNORECASE | re.MULTILINE)
    return line[1] if line else ""


def parse_action(response: str) -> str:
    """The action in a response. It is empty if the response is not well formed."""
    action = _offered_action(response).strip()
    return "" if "\n" in action or "<action>" in action.lower() else action


def was_understood(reply: str) -> bool:
    return not _NOT_UNDERSTOOD.search(reply)


def with_sorted_objects(reply: str) -> str:
    """Sorts each list of objects in a reply, unless some list has another inside it."""
    if "\n\t\t" in reply:
        return reply
    lines = []
    runs = itertools.groupby(reply.split("\n"), lambda line: bool(_LISTED_OBJECT.match(line)))
    for are_objects, run in runs:
        lines += sorted(run) if are_objects else list(run)
    return "\n".join(lines)
