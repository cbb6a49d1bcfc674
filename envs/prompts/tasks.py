"""An environment whose tasks are the rows of a data set."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from uniopsd import files, tables
from uniopsd.errors import NothingToEvaluate, UserError

from ..dialogue import TextEnv
from .columns import Row, checked_places
from .dataset import RowCheck, open_dataset
from .functions import Function
from .scoring import Reward

Named = str | Function  # `module:function`, or the function itself
StepResult = tuple[Any, float, bool, bool, dict[str, Any]]

_EVALUATION_PREFIX = "eval/"  # begins the ids of `eval_file`'s rows
_EVALUATION_SPLITS = "test", "validation", "valid", "val", "dev", "eval"


class DataSetEnv(TextEnv):
    """A subclass loads its functions, which may lie in `_data_folder`, and then calls `_open`."""

    def __init__(
        self, file: tables.Source, eval_file: tables.Source, eval_share: float, train_split: str
    ) -> None:
        is_share = isinstance(eval_share, int | float) and 0 <= eval_share < 1
        if not is_share or (eval_share and eval_file):
            raise UserError("Give env.options an eval_file, or an eval_share between 0 and 1.")
        self._eval_share = eval_share
        self._train_split = train_split

        training = tables.data_files(file)
        evaluation = tables.data_files(eval_file, _EVALUATION_SPLITS) if eval_file else []
        _refuse_shared_files(training, evaluation, [file, eval_file])
        self._files = training, evaluation
        self._data_folder = training[0].parent

    def _open(
        self, columns: Mapping[str, str] | None, rewards: Sequence[Reward], *checks: RowCheck
    ) -> None:
        """Reads the rows, and refuses one that a reward or a check has no use for."""
        training, evaluation = self._files
        places = checked_places(columns)
        self._dataset = open_dataset(training, evaluation, places, [*rewards, *checks])
        for reward in rewards:
            reward.check_columns(self._dataset.columns, str(training[0]))

    def tasks(self, split: str) -> list[str]:
        """Rows' numbers, from 1. Any split but the training one is the evaluation's."""
        held_out = self._dataset.held_out(self._eval_share)
        if split == self._train_split:
            return [str(index + 1) for index in np.flatnonzero(~held_out).tolist()]
        evaluation_rows = len(self._dataset) - self._dataset.training_rows
        tasks = [str(index + 1) for index in np.flatnonzero(held_out).tolist()]
        tasks += [f"{_EVALUATION_PREFIX}{index + 1}" for index in range(evaluation_rows)]
        if not tasks:
            raise NothingToEvaluate("env.options names no eval_file and no eval_share.")
        return tasks

    def describe(self) -> dict[str, Any]:
        """Lets a resumed run notice that the rows have changed."""
        return {"rows": len(self._dataset), "checksum": self._dataset.checksum}

    def prepare(self) -> dict[str, Any]:
        """The constructor has fetched the data and checked every row."""
        return self.describe() | {"columns": list(self._dataset.columns)}

    def fingerprint(self, task: str) -> str:
        """A hash of the row's content, whatever its number, its file and its columns' order."""
        columns = self._row_of(task).columns
        filled = {name: cell for name, cell in columns.items() if cell is not None}
        text = json.dumps(filled, sort_keys=True, default=str)
        return hashlib.blake2b(text.encode(), digest_size=8).hexdigest()

    def _row_of(self, task: str) -> Row:
        start, stop = 0, self._dataset.training_rows
        if task.startswith(_EVALUATION_PREFIX):
            start, stop = stop, len(self._dataset)
        number = task.removeprefix(_EVALUATION_PREFIX)
        if not (number.isdecimal() and 1 <= int(number) <= stop - start):
            raise UserError(
                f"There is no task '{task}'. A task is a row's number, such as 1 or eval/1."
            )
        return self._dataset[start + int(number) - 1]

    def _begin(self, seed: int | None, options: Any) -> dict[str, Any]:
        """Takes an episode's row, and returns what the reset's info says of it."""
        super().reset(seed=seed)
        task = (options or {}).get("task")
        if task is None:
            task = 1 + self.np_random.integers(self._dataset.training_rows)
        self._task = str(task)
        self._row = self._row_of(self._task)
        info = {"columns": self._row.columns, "category": _label(self._row.columns.get("category"))}
        if privileged := _label(self._row.columns.get("privileged")):
            info["privileged"] = privileged
        return info


def _refuse_shared_files(
    training: Sequence[Path], evaluation: Sequence[Path], sources: Sequence[Any]
) -> None:
    """A file may serve both only if each option names it, and no folder or pattern leads to it."""
    named = []
    for source in sources:
        parts = source if isinstance(source, list | tuple) else [source]
        named.append({files.user_path(part).resolve() for part in parts})
    shared = set(map(Path.resolve, training)) & set(map(Path.resolve, evaluation))
    if by_accident := sorted(shared - set.intersection(*named)):
        raise UserError(
            f"Both file and eval_file lead to {by_accident[0]}, so its rows would be trained and "
            "evaluated on. Name separate files, or give an eval_share in place of the eval_file."
        )


def _label(cell: Any) -> str | None:
    """A cell as text, or None if it is empty. 0 and False are not empty."""
    is_nan = cell != cell
    if cell is None or is_nan:
        return None
    text = json.dumps(cell, default=str) if isinstance(cell, list | dict) else str(cell)
    return text if text.strip() else None
