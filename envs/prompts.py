"""A task from a file of prompts and a function that rewards a response."""

import copy
import functools
import hashlib
import inspect
import json
import math
import numbers
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from uniopsd import files
from uniopsd.errors import NothingToEvaluate, UserError
from uniopsd.imports import find_attribute

from .dialogue import TextEnv

_SECOND_FILE = "eval/"  # begins the ids of its rows


def _is_conversation(value: Any) -> bool:
    listed = isinstance(value, list) and len(value) > 0
    return listed and all(isinstance(x, dict) and {"role", "content"} <= x.keys() for x in value)


def _prompt(row: files.Record) -> Any:
    if "prompt" not in row.data:
        raise row.error("prompt", f"is missing. The columns are: {', '.join(row.data)}")
    prompt = row.data["prompt"]
    if isinstance(prompt, str) and prompt.lstrip().startswith("["):
        try:  # A cell can hold messages only as JSON.
            prompt = parsed if _is_conversation(parsed := json.loads(prompt)) else prompt
        except (ValueError, RecursionError):
            return prompt
    if _is_conversation(prompt):
        return [{k: x for k, x in message.items() if x is not None} for message in prompt]
    if not isinstance(prompt, str) or not prompt.strip():
        raise row.error("prompt", "must be text, or a list of messages with a role and a content")
    return prompt


@functools.lru_cache(4)
def _rows(path: Path, modified: int) -> dict[str, files.Record]:
    """By their number among the rows that are not empty, from 1."""
    rows = [
        files.Record(x.data | {"prompt": _prompt(x)}, x.where)
        for x in files.read_table(path, "prompt")
    ]
    if not rows:
        raise UserError(f"{path} has no rows. It needs a column called prompt, and a row for each.")
    return {str(number): row for number, row in enumerate(rows, 1)}


def _read(file: str) -> dict[str, files.Record]:
    path = files.user_path(file).absolute()
    return _rows(path, path.stat().st_mtime_ns if path.exists() else 0)


def _columns_for(reward: Callable[..., Any], row: dict[str, Any]) -> dict[str, Any]:
    """Those that the function takes, beside the response."""
    first, *others = inspect.signature(reward).parameters.values()
    takes_all = any(x.kind is x.VAR_KEYWORD for x in (first, *others))
    taken = {"prompt"} | ({first.name} if first.kind is first.POSITIONAL_OR_KEYWORD else set())
    names = row.keys() - taken if takes_all else {x.name for x in others}
    return {name: value for name, value in row.items() if name in names}


class PromptsEnv(TextEnv):
    """One turn a row. `reward(response, **columns)` gives the return."""

    def __init__(
        self,
        file: str,
        reward: str,
        eval_file: str = "",
        eval_share: float = 0,
        train_split: str = "train",
    ) -> None:
        if not (isinstance(eval_share, int | float) and 0 <= eval_share < 1) or (
            eval_share and eval_file
        ):
            raise UserError("Give env.options an eval_file, or an eval_share between 0 and 1.")
        self._name, self._reward = reward, find_attribute(reward, "the reward")
        if not (callable(self._reward) and inspect.signature(self._reward).parameters):
            raise UserError(f"The reward '{reward}' must be a function of (response, **columns).")
        self._train, self._second = _read(file), _read(eval_file) if eval_file else {}
        self._share, self._train_split = eval_share, train_split

    def _held_out(self) -> set[str]:
        """Rows with equal prompts go together, whatever the seed and the order of the file."""
        lots = {
            task: hashlib.blake2b(json.dumps(row.data["prompt"]).encode()).digest()
            for task, row in self._train.items()
        }
        distinct = sorted(set(lots.values()))
        if (count := max(round(self._share * len(distinct)), 1)) >= len(distinct):
            raise UserError(f"An eval_share of {self._share} leaves no row to train on. Lower it.")
        return {task for task, lot in lots.items() if lot < distinct[count]}

    def tasks(self, split: str) -> list[str]:
        """Any split but the training one is the evaluation's."""
        held = self._held_out() if self._share else set()
        if split == self._train_split:
            return [task for task in self._train if task not in held]
        if not (held or self._second):
            raise NothingToEvaluate("env.options names no eval_file and no eval_share.")
        return [x for x in self._train if x in held] + [_SECOND_FILE + x for x in self._second]

    def describe(self) -> dict[str, Any]:
        """A resumed run notices when the rows have changed."""
        rows = [row.data for part in (self._train, self._second) for row in part.values()]
        digest = hashlib.blake2b(json.dumps(rows, default=str).encode(), digest_size=8)
        return {"rows": len(rows), "checksum": digest.hexdigest()}

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        task = str((options or {}).get("task") or self.np_random.choice(list(self._train)))
        rows = self._second if task.startswith(_SECOND_FILE) else self._train
        if (number := task.removeprefix(_SECOND_FILE)) not in rows:
            raise UserError(
                f"There is no task '{task}'. A task is a row's number, such as 1 or eval/1."
            )
        self._row = rows[number]
        category = self._row.data.get("category") or None
        return self._row.data["prompt"], {"anchor": task, "category": category}

    def step(self, action: str) -> tuple[str, float, bool, bool, dict[str, Any]]:
        where = f"{self._row.where}: the reward {self._name}"
        try:
            value = self._reward(
                action, **copy.deepcopy(_columns_for(self._reward, self._row.data))
            )
        except (Exception, SystemExit) as error:
            raise UserError(f"{where} raised {error!r}. Mend the function or the row.") from None
        value = (
            value.item()
            if isinstance(value, np.generic | np.ndarray) and value.size == 1
            else value
        )
        if not (isinstance(value, numbers.Real) and math.isfinite(value)):
            raise UserError(f"{where} returned {value!r:.60}. It must return a finite number.")
        info = {"anchor": "", "action": action, "valid": True, "score": float(value)}
        return "", float(value), True, False, info
