"""What the environments share: text spaces, response parsing and ways to shorten a prompt."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import gymnasium

_CHINESE = re.compile("[\u4e00-\u9fff]")


class AnyText(gymnasium.spaces.Text):
    """Every string. Gymnasium's `Text` wants an alphabet, and models keep to none."""

    def __init__(self) -> None:
        super().__init__(max_length=64, min_length=0)

    def contains(self, x: Any) -> bool:
        return isinstance(x, str)


class TextEnv(gymnasium.Env[str, str]):
    """An environment whose observation is the prompt and whose action is the model's response."""

    observation_space = AnyText()
    action_space = AnyText()


def form_fault(response: str, think: bool = True) -> str:
    """What keeps a `<think>`/`<action>` response from being well formed; empty if nothing does."""
    if not all(tag in response.lower() for tag in ("<action>", "</action>")):
        return "The response lacks <action> or </action>."
    if think and not all(tag in response for tag in ("<think>", "</think>")):
        return "The response lacks <think> or </think>."
    return "The response holds Chinese characters." if _CHINESE.search(response) else ""


def parse_action(response: str, fallback_chars: int, think: bool = True) -> tuple[str, bool]:
    """The command in a `<think>`/`<action>` response, and whether the response is well formed."""
    lowered = response.lower()
    start = lowered.find("<action>")
    end = lowered.find("</action>")
    if start < 0 or end < 0:
        return lowered[-fallback_chars:], False
    valid = not form_fault(response, think)
    return lowered[start + len("<action>") : end].strip(), valid


def action_response(action: str) -> str:
    """A well-formed response that holds `action`."""
    return f"<think></think><action>{action}</action>"


def action_schema(action: str, schemas: Mapping[str, str]) -> dict[str, str]:
    """The `info` field that gives an action's kind without its arguments, or no field.

    `schemas` maps patterns to templates, and the first that matches the whole action counts.
    """
    words = " ".join(action.lower().split())
    for pattern, template in schemas.items():
        if match := re.fullmatch(pattern, words):
            return {"action_schema": match.expand(template)}
    return {}


def action_history(turns: Sequence[tuple[str, str]], shown: int) -> str:
    """The last `shown` (observation, action) pairs of `turns`, as the prompts quote them."""
    first = len(turns) - shown
    return "\n".join(
        f"[Observation {n}: '{observation}', Action {n}: '{action}']"
        for n, (observation, action) in enumerate(turns[first:], first + 1)
    )


def shortened(render: Callable[[int, str], str], shown: int, observation: str) -> Iterator[str]:
    """Ever shorter prompts from `render(history entries, observation)`.

    The oldest history goes first, then more and more of the observation's middle.
    """
    for entries in reversed(range(shown)):
        yield render(entries, observation)
    kept = len(observation) // 2
    while kept:
        kept = kept * 3 // 4
        yield render(0, f"{observation[:kept]} ... {observation[len(observation) - kept :]}")
