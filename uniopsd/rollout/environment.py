"""Holds an environment to the contract."""

import dataclasses
import hashlib
import itertools
import json
import re
from typing import Any

from uniopsd.config import Config, EnvConfig
from uniopsd.errors import UserError
from uniopsd.isolation import Sandbox, seed_globals
from uniopsd.records import Prompt
from uniopsd.rollout.history import KeepHistory
from uniopsd.rollout.registry import constructor, point_out_ignored
from uniopsd.rollout.steps import Breach, Step, fields_of, flag, number, prompt_of

HELD_OUT = "held_out"  # the split that `env.held_out` takes from the training tasks

_EVALUATION_SEEDS, _TRAINING_SEEDS = range(1000), range(1000, 101_000)
_MOST_SHORTER_PROMPTS = 256
_CONTRACT = "See docs/how-to/environments.md."
_FREE_TEXT = re.compile("<your [^<>]+>")  # as in WebShop's search[<your query>]


def _lot(task: str) -> bytes:
    return hashlib.blake2b(task.encode(errors="replace"), digest_size=8).digest()


class Environment:
    """One instance, which ends its episodes at `env.max_turns` at the latest."""

    def __init__(self, config: EnvConfig, constrain: bool = False) -> None:
        self.config, self.constrain, make = config, constrain, constructor(config)
        self.sandbox = Sandbox(config.id.rpartition(":")[0])
        with self.sandbox:
            self.env = KeepHistory(make()) if config.keep_history else make()
        self._has_tasks = self.env.has_wrapper_attr("tasks")

    def _broken(self, problem: str) -> UserError:
        return UserError(f"The environment '{self.config.id}' {problem}. {_CONTRACT}")

    def optional(self, method: str) -> Any:
        """One of the contract's optional methods, or None."""
        found = self.env.get_wrapper_attr(method) if self.env.has_wrapper_attr(method) else None

        def call(*arguments: Any) -> Any:
            with self.sandbox:
                return found(*arguments)  # type: ignore[misc]

        return found and call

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
        if not self._has_tasks:
            training = split == self.config.train_split
            return list(map(str, _TRAINING_SEEDS if training else _EVALUATION_SEEDS))
        with self.sandbox:
            tasks = list(self.required("tasks")(split))
        if not tasks or not all(isinstance(task, str) for task in tasks):
            raise self._broken(f"must list at least one string from tasks('{split}')")
        return list(map(str, tasks))

    def response_for(self, action: str) -> str:
        return (self.optional("response_for") or str)(action)

    def shorter_prompts(self) -> list[Prompt]:
        offer = None if self.config.keep_history else self.optional("shorter_prompts")
        with self.sandbox:
            return list(itertools.islice(offer() if offer else (), _MOST_SHORTER_PROMPTS))

    def close(self) -> None:
        with self.sandbox:
            self.env.close()

    def reset(self, task: str, seed: int = 0) -> Step:
        """Where the environment lists no tasks, a task is its seed."""
        if not (self._has_tasks or (task.isdecimal() and int(task) < 2**32)):
            raise self._broken(f"has no tasks(), so a task is a seed, which '{task}' is not")
        self.turns, self._return = 0, 0.0
        self._seed = seed if self._has_tasks else int(task)
        with self.sandbox:
            seed_globals(self._seed)
            options = {"task": task} if self._has_tasks else None
            result = self.env.reset(seed=self._seed, options=options)
        if not isinstance(result, tuple) or len(result) != 2:
            raise self._broken("must return (prompt, info) from reset()")
        return self._checked("reset", result[0], 0, False, False, result[1], response=None)

    def step(self, response: str) -> Step:
        self.turns += 1
        with self.sandbox:
            result = self.env.step(response)
        if not isinstance(result, tuple) or len(result) != 5:
            raise self._broken(
                "must return (prompt, reward, terminated, truncated, info) from step()"
            )
        return self._checked("step", *result, response=response)

    def _checked(self, method: str, *result: Any, response: str | None) -> Step:
        observation, reward, terminated, truncated, info = result
        try:
            done = flag(terminated, "terminated") or flag(truncated, "truncated")
            done = done or self.turns >= self.config.max_turns
            prompt, reward = prompt_of(observation, method, done), number(reward, "reward")
            given = fields_of(info, method)
        except Breach as breach:
            raise self._broken(str(breach)) from None
        self._return += reward
        defaults: dict[str, Any] = {}
        if "anchor" not in given:
            defaults["anchor"] = prompt if isinstance(prompt, str) else json.dumps(prompt)
        if response is not None:
            won = self._return > self.config.win_threshold
            defaults |= {"action": response, "valid": True, "won": won}
        taken = ["tasks"] * (not self._has_tasks) + [x for x in defaults if x not in given]
        facts = {"reward": reward, "done": done, "seed": self._seed, "defaults": taken}
        fields: dict[str, Any] = defaults | given | facts
        if self.config.state_keys:
            key = self.optional("state_key")
            fields["state_key"] = str(key()) if key else fields["anchor"]
        return self._with_choices(Step(prompt, **fields))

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
        with self.sandbox:  # once, and not for each action
            return dataclasses.replace(step, choices=[respond(x) for x in step.admissible])


def defaults_in_words(names: list[str], config: EnvConfig) -> str:
    words = {
        "tasks": "tasks are seeds (0 to 999 evaluate, and higher ones train)",
        "anchor": "`anchor` is the observation",
        "action": "`action` is the response",
        "valid": "`valid` is true",
        "won": f"`won` is a return above env.win_threshold={config.win_threshold:g}",
    }
    return f"{config.id} takes these defaults: {'; '.join(words[name] for name in names)}."


def open_environment(config: Config, constrain: bool = False) -> Environment:
    """A command's own instance. The pool's are made without a word."""
    point_out_ignored(config.env)
    return Environment(config.env, constrain and config.rollout.constrain)
