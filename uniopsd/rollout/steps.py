"""What an environment answers, checked and in plain Python types."""

import dataclasses
import json
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from uniopsd.records import Prompt

_ROLES = "system", "developer", "user", "assistant", "tool"


@dataclasses.dataclass(frozen=True)
class Step:
    """What an environment answers to a reset or a response."""

    prompt: Prompt
    anchor: str
    won: bool = False
    reward: float = 0.0
    done: bool = False
    action: str = ""
    valid: bool = True
    score: float | None = None
    category: str | None = None
    skill_hint: str | None = None
    admissible: list[str] | None = None
    choices: list[str] | None = None  # the only responses that a constrained policy may give
    tools: list[Any] | None = None  # schemas, for the chat template
    state_key: str | None = None  # with `env.state_keys`
    seed: int = 0  # of the episode's reset
    defaults: list[str] | None = None  # what the environment left to the trainer


class Breach(ValueError):
    """Completes the sentence "The environment ..."."""


def number(value: Any, name: str) -> float:
    """NumPy's scalars, booleans and arrays of one value count."""
    try:
        if not isinstance(value, str | bytes) and math.isfinite(
            x := float(np.asarray(value).item())
        ):
            return x
    except (TypeError, ValueError, OverflowError):
        pass
    raise Breach(f"must give a finite number as its {name}, not {value!r:.60}")


def flag(value: Any, name: str) -> bool:
    try:
        return bool(number(value, name))
    except Breach:
        raise Breach(f"must give True or False as {name}, not {value!r:.60}") from None


def _label(value: Any, name: str) -> str:
    """Such text names metrics and is written to files, where a lone surrogate would raise."""
    return str(value).encode(errors="backslashreplace").decode()


def _copied(value: Any, name: str) -> Any:
    """As a worker would send it, and out of the environment's reach."""
    try:
        return json.loads(json.dumps(value, default=lambda x: x.tolist()))
    except (AttributeError, TypeError, ValueError) as error:
        raise Breach(f"must give its {name} in JSON's types ({error})") from None


def _listed(value: Any, name: str) -> list[Any]:
    if isinstance(value, str | Mapping) or not hasattr(value, "__iter__"):
        raise Breach(f"must give a list as `{name}`, not {value!r:.60}")
    return _copied(sorted(value) if isinstance(value, set | frozenset) else [*value], name)


def _is_message(message: Any) -> bool:
    if not isinstance(message, dict) or message.get("role") not in _ROLES:
        return False
    return isinstance(message.get("content"), str) or bool(message.get("tool_calls"))


def prompt_of(observation: Any, method: str, done: bool) -> Prompt:
    """Nothing reads the last observation, so it may be missing."""
    if isinstance(observation, str):
        return str(observation)
    listed = isinstance(observation, list | tuple) and observation
    if listed and all(map(_is_message, observation)):
        return _copied(observation, "messages")
    if done:
        return ""
    raise Breach(
        f"must return a string as the prompt from {method}(), or a list of messages that each "
        f"have a role ({', '.join(_ROLES)}) and text as content, not {observation!r:.80}"
    )


_INFO: dict[str, Callable[[Any, str], Any]] = {
    **dict.fromkeys(("anchor", "action", "category", "skill_hint"), _label),
    **{"won": flag, "valid": flag, "score": number, "admissible": _listed, "tools": _listed},
}


def fields_of(info: Any, method: str) -> dict[str, Any]:
    if not isinstance(info, Mapping):
        raise Breach(f"must return a dict as the info from {method}()")
    return {key: read(info[key], key) for key, read in _INFO.items() if info.get(key) is not None}
