"""Adds up an episode's rewards, and checks beforehand that every row can be rewarded."""

import collections
import dataclasses
import hashlib
import inspect
import math
import numbers
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from uniopsd.errors import UserError

from .columns import Row
from .conventions import Attempt, convention_of
from .functions import Patience, load_function, short_name, warn_once

_TOTAL_KEYS = "score", "reward"
_ONLY_IN_TRL = "completion_ids", "trainer_state"


class Score(NamedTuple):
    total: float
    metrics: dict[str, float]
    won: bool | None  # None unless a reward says so
    feedback: str = ""  # what the rewards had to say, for a teacher


class _Verdict(NamedTuple):
    """What one reward returned."""

    value: float | None  # None if the reward does not apply to this row
    details: dict[str, float]
    feedback: str = ""


class Reward:
    """One function with its weight."""

    def __init__(self, given: Any, weight: Any, data_folder: Path) -> None:
        self.name, function = load_function(given, "the reward", data_folder)
        if isinstance(weight, bool) or _finite(weight) is None:
            raise UserError(f"The weight of the reward {self.name} must be a number: {weight!r}.")
        self.weight = float(weight)
        self.metric = short_name(self.name)
        self._convention = convention_of(function, self.name)
        self._columns_of_every_row = self._convention.columns_of_every_row
        self._own_check = getattr(function, "check_row", None)
        self._checked_columns = []
        if self._own_check:
            self._checked_columns = list(inspect.signature(self._own_check).parameters)
        for name in set(_ONLY_IN_TRL).intersection(self._convention.required_columns):
            raise UserError(
                f"The reward {self.name} needs TRL's {name}, and rewards get only text here. "
                "Give that parameter a default, or do without it."
            )

    @property
    def identity(self) -> str:
        code = getattr(self._own_check, "__code__", None)
        own_check = code and (self.name, hashlib.sha256(code.co_code).hexdigest())
        return repr([self._columns_of_every_row, own_check])

    def check(self, row: Row) -> None:
        """Refuses a row that lacks what the function needs."""
        for name in self._columns_of_every_row:
            if name not in row.columns:
                raise self._missing(name, row.where, list(row.columns))
            if problem := _problem_with(row, name):
                raise UserError(
                    f"{row.where}: field '{name}' is {problem}, and the reward {self.name} needs "
                    "it. Fill it in or remove the row. A parameter with a default is not checked."
                )
        if self._own_check:
            columns = row.columns | self._convention.columns(row)
            try:
                self._own_check(**{name: columns.get(name) for name in self._checked_columns})
            except ValueError as problem:
                raise UserError(f"{row.where}: for the reward {self.name}, {problem}.") from None

    def check_columns(self, columns: Sequence[str], where: str) -> None:
        """Refuses a data set in which no row has a column that the function needs."""
        for name in self._convention.required_columns:
            if name not in columns:
                raise self._missing(name, where, columns)

    def _missing(self, name: str, where: str, columns: Sequence[str]) -> UserError:
        return UserError(
            f"{where}: field '{name}' is missing, and the reward {self.name} needs it. The columns "
            f'are: {", ".join(columns)}. Add it, or name it in env.options: "columns": '
            f'{{"{name}": ...}}.'
        )

    def judge(self, attempt: Attempt, all_columns: Sequence[str], patience: Patience) -> _Verdict:
        what = f"{attempt.row.where}: the reward {self.name}"
        attempt = dataclasses.replace(attempt, metrics={})
        try:
            result = patience.call(self._convention.bound(attempt, all_columns), what)
        except UserError:
            raise
        except (Exception, SystemExit) as error:
            raise UserError(f"{what} raised {error!r}. Mend the function or the row.") from error

        if self._convention.batched:
            if not hasattr(result, "__len__") or len(result) != 1 or isinstance(result, Mapping):
                raise UserError(
                    f"{what} returned {result!r:.60}. It takes a batch, so it must return a list "
                    "with one number for each completion."
                )
            (result,) = result
            if result is None:
                return _Verdict(None, {})
        verdict = self._read(result, what)
        return verdict._replace(details=_numbers_in(attempt.metrics) | verdict.details)

    def _read(self, result: Any, what: str) -> _Verdict:
        if not isinstance(result, Mapping):
            return _Verdict(_required_number(result, what), {})
        details = _numbers_in(result)
        feedback = "" if "feedback" in details else str(result.get("feedback") or "")
        for key in _TOTAL_KEYS:
            if key in result:
                details.pop(key, None)
                return _Verdict(_required_number(result[key], what), details, feedback)
        no_parts = {"won"} if "feedback" in details else {"won", "feedback"}
        parts = [value for key, value in result.items() if key not in no_parts]
        if not parts:
            raise UserError(f"{what} returned {result!r:.60}. It must hold a number as 'score'.")
        warn_once(f"The reward {self.name} gives a dict with no 'score', so its values are added.")
        total = math.fsum(_required_number(part, what) for part in parts)
        return _Verdict(total, details, feedback)


def load_rewards(given: Any, data_folder: Path) -> list[Reward]:
    """From one function, a list of them, or a dict from each to its weight. None is no reward."""
    if given is None:
        return []
    if isinstance(given, Mapping):
        weighted = list(given.items())
    else:
        listed = given if isinstance(given, list | tuple) else [given]
        weighted = [(function, 1) for function in listed]
    if not weighted:
        raise UserError("Give env.options at least one reward, as 'module:function'.")
    rewards = [Reward(function, weight, data_folder) for function, weight in weighted]

    seen: collections.Counter[str] = collections.Counter()
    for reward in rewards:
        seen[reward.metric] += 1
        if seen[reward.metric] > 1:
            reward.metric += f"_{seen[reward.metric]}"
    return rewards


def score(
    attempt: Attempt, rewards: Sequence[Reward], all_columns: Sequence[str], patience: Patience
) -> Score:
    """The weighted sum. Each reward is also a metric, unweighted, as are the details of a dict."""
    verdicts = {reward: reward.judge(attempt, all_columns, patience) for reward in rewards}
    values = {
        reward: verdict.value for reward, verdict in verdicts.items() if verdict.value is not None
    }
    if rewards and not values:
        warn_once("Every reward returned None for some rows, so their episodes get 0.")
    total = math.fsum(reward.weight * value for reward, value in values.items())

    metrics = {reward.metric: value for reward, value in values.items()}
    taken = {reward.metric for reward in rewards}
    for reward, verdict in verdicts.items():
        for key, value in verdict.details.items():
            name = f"{reward.metric}/{key}" if key in taken else key
            metrics[name] = value
            taken.add(name)
    wins = [verdict.details["won"] for verdict in verdicts.values() if "won" in verdict.details]
    feedback = "\n".join(verdict.feedback for verdict in verdicts.values() if verdict.feedback)
    return Score(total, metrics, all(wins) if wins else None, feedback)


def _problem_with(row: Row, column: str) -> str:
    """Any needed column is refused as NaN, and the answer as empty too."""
    cell = row.columns[column]
    if isinstance(cell, float) and math.isnan(cell):
        return "NaN"
    if column != "answer":
        return ""
    if row.from_csv and cell in ("NaN", "nan"):
        return "NaN"
    is_empty = not cell.strip() if isinstance(cell, str) else cell is None or cell == []
    return "empty" if is_empty else ""


def _finite(value: Any) -> float | None:
    """NumPy's and PyTorch's scalars, and their arrays of one value, count as numbers."""
    if hasattr(value, "item") and math.prod(getattr(value, "shape", ())) == 1:
        value = value.item()
    return float(value) if isinstance(value, numbers.Real) and math.isfinite(value) else None


def _required_number(value: Any, what: str) -> float:
    number = _finite(value)
    if number is None:
        raise UserError(f"{what} returned {value!r:.60}. It must return a finite number.")
    return number


def _numbers_in(values: Mapping[Any, Any]) -> dict[str, float]:
    """Text, such as the prediction that verl's functions return, is no metric."""
    found = {str(key): _finite(value) for key, value in values.items()}
    return {key: number for key, number in found.items() if number is not None}
