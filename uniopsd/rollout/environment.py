"""Holds an environment to the contract."""

import dataclasses
import hashlib
import math
import numbers
import re
from typing import Any

from uniopsd.config import Config, EnvConfig
from uniopsd.errors import UserError
from uniopsd.rollout.registry import constructor, point_out_ignored

HELD_OUT = "held_out"  # the split that `env.held_out` takes from the training tasks

_CONTRACT = "See docs/how-to/environments.md."
_FREE_TEXT = re.compile("<your [^<>]+>")  # as in WebShop's search[<your query>]


def _lot(task: str) -> bytes:
    return hashlib.blake2b(task.encode(errors="replace"), digest_size=8).digest()


@dataclasses.dataclass(frozen=True)
class Step:
    """What an environment answers to a reset or a response."""

    prompt: str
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


class Environment:
    """One instance, which ends its episodes at `env.max_turns` at the latest."""

    def __init__(self, config: EnvConfig, constrain: bool = False) -> None:
        self.config, self.constrain = config, constrain
        self.env, self.turns = constructor(config)(), 0

    def _broken(self, problem: str) -> UserError:
        return UserError(f"The environment '{self.config.id}' {problem}. {_CONTRACT}")

    def optional(self, method: str) -> Any:
        """One of the contract's optional methods, or None."""
        return self.env.get_wrapper_attr(method) if self.env.has_wrapper_attr(method) else None

    def required(self, method: str) -> Any:
        if (found := self.optional(method)) is None:
            raise self._broken(f"has no method {method}(), which this needs")
        return found

    def facts(self, method: str) -> dict[str, Any]:
        """The JSON that `describe` or `prepare` gives; nothing where the method is absent."""
        return found() if (found := self.optional(method)) else {}

    def tasks(self, split: str) -> list[str]:
        """A split's tasks. Which are held out depends on their ids alone, and on no seed."""
        count, training = self.config.held_out, self.config.train_split
        if not count or split not in (training, HELD_OUT):
            return self._listed(split)
        tasks = self._listed(training)
        if count >= len(tasks):
            raise UserError(
                f"env.held_out={count} leaves none of the {len(tasks)} tasks of '{training}' to "
                "train on. Lower it."
            )
        held = set(sorted(tasks, key=_lot)[:count])
        return [task for task in tasks if (task in held) == (split == HELD_OUT)]

    def _listed(self, split: str) -> list[str]:
        tasks = list(self.required("tasks")(split))
        if not tasks or not all(isinstance(task, str) for task in tasks):
            raise self._broken(f"must list at least one string from tasks('{split}')")
        return tasks

    def response_for(self, action: str) -> str:
        return (self.optional("response_for") or str)(action)

    def reset(self, task: str, seed: int = 0) -> Step:
        self.turns, result = 0, self.env.reset(seed=seed, options={"task": task})
        if not isinstance(result, tuple) or len(result) != 2:
            raise self._broken("must return (prompt, info) from reset()")
        return self._with_choices(self._checked("reset", *result, needed=("anchor",)))

    def step(self, response: str) -> Step:
        self.turns, result = self.turns + 1, self.env.step(response)
        if not isinstance(result, tuple) or len(result) != 5:
            raise self._broken(
                "must return (prompt, reward, terminated, truncated, info) from step()"
            )
        prompt, reward, terminated, truncated, info = result
        if not isinstance(reward, numbers.Real) or not math.isfinite(reward):
            raise self._broken(f"must give a finite number as its reward, not {reward!r}")
        step = self._checked("step", prompt, info, needed=("anchor", "action", "valid", "won"))
        done = bool(terminated or truncated) or self.turns >= self.config.max_turns
        return self._with_choices(dataclasses.replace(step, reward=float(reward), done=done))

    def _with_choices(self, step: Step) -> Step:
        if step.done or not self.constrain:
            return step
        if not step.admissible or not all(isinstance(x, str) for x in step.admissible):
            raise self._broken(
                f"lists no `admissible` actions, as strings, in its info at turn {self.turns + 1}. "
                "rollout.constrain needs them at every turn: add them, or turn it off"
            )
        if any(map(_FREE_TEXT.search, step.admissible)):
            return step
        respond = self.optional("response_for") or str
        return dataclasses.replace(step, choices=[respond(x) for x in step.admissible])

    def _checked(self, method: str, prompt: Any, info: Any, needed: tuple[str, ...]) -> Step:
        if not isinstance(prompt, str):
            raise self._broken(f"must return a string as the prompt from {method}()")
        if missing := [
            key for key in needed if not isinstance(info, dict) or info.get(key) is None
        ]:
            raise self._broken(f"leaves {', '.join(missing)} out of the info from {method}()")
        given = {key: kind(info[key]) for key, kind in _INFO.items() if info.get(key) is not None}
        return Step(prompt, **given)


def open_environment(config: Config, constrain: bool = False) -> Environment:
    """A command's own instance. The pool's are made without a word."""
    point_out_ignored(config.env)
    return Environment(config.env, constrain and config.rollout.constrain)


_INFO: dict[str, Any] = {
    **dict.fromkeys(("anchor", "action", "category", "skill_hint"), str),
    **{"won": bool, "valid": bool, "score": float, "admissible": list},
}
