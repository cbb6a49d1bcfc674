"""How a reward is called: in our way, in TRL's or in verl's, as its parameters' names tell."""

import copy
import dataclasses
import inspect
from collections.abc import Callable, Sequence
from typing import Any

from uniopsd import files
from uniopsd.errors import UserError

from .columns import Row
from .functions import Function
from .hints import converted, hints_of

Message = dict[str, Any]

_TRL_NAMES = {"prompts", "completion_ids"}
_VERL_BATCH_NAMES = {
    "data_sources": "data_source",
    "solution_strs": "solution_str",
    "ground_truths": "ground_truth",
    "extra_infos": "extra_info",
}


@dataclasses.dataclass(frozen=True)
class Attempt:
    """A finished episode, as rewards see it."""

    row: Row
    response: str  # the last one
    new_messages: list[Message]  # all that followed the prompt, with calls as `tool_calls`
    cut_off: bool = False
    metrics: dict[str, Any] = dataclasses.field(default_factory=dict)  # what `log_metric` got


class Convention:
    """Ours: `function(response, **columns)`."""

    batched = False
    response_comes_first = True
    supplied: frozenset[str] = frozenset({"prompt", "messages", "cut_off"})  # besides the columns

    def __init__(self, function: Function) -> None:
        self.function = function
        self._hints = hints_of(function)
        parameters = list(inspect.signature(function).parameters.values())
        self._takes_all = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)
        self._reserved = set()  # A column cannot have the name of the response's parameter.
        if self.response_comes_first:
            first = parameters.pop(0)
            if first.kind is first.POSITIONAL_OR_KEYWORD:
                self._reserved.add(first.name)
        self._named = {
            parameter.name: parameter
            for parameter in parameters
            if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        }

    @property
    def required_columns(self) -> list[str]:
        """The columns for which the function has a parameter with no default."""
        required = (name for name, given in self._named.items() if given.default is given.empty)
        return [name.lower() for name in required if name not in self.supplied]

    @property
    def columns_of_every_row(self) -> list[str]:
        return self.required_columns

    def columns(self, row: Row) -> dict[str, Any]:
        """The row's columns that the function takes, under the names that it gives them."""
        taken = {}
        if self._takes_all:
            left_out = {"prompt", *self._reserved, *map(str.lower, self._named)}
            taken = {name: cell for name, cell in row.columns.items() if name not in left_out}
        for name in self._named:
            if name.lower() in row.columns:
                cell = row.columns[name.lower()]
                taken[name] = _as_hinted(row, name, self._hints[name]) if row.from_csv else cell
        return taken

    def bound(self, attempt: Attempt, all_columns: Sequence[str]) -> Callable[[], Any]:
        """The call that rewards `attempt`. Each call gets its own copy of the row."""
        prompt = attempt.row.columns["prompt"]
        opening = [{"role": "user", "content": prompt}] if isinstance(prompt, str) else prompt
        extras = {"messages": [*opening, *attempt.new_messages], "cut_off": attempt.cut_off}
        arguments = self._if_named(extras) | self.columns(attempt.row)
        return lambda: self.function(attempt.response, **copy.deepcopy(arguments))

    def _if_named(self, offered: dict[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in offered.items() if name in self._named}

    def _if_taken(self, offered: dict[str, Any]) -> dict[str, Any]:
        return offered if self._takes_all else self._if_named(offered)


class Trl(Convention):
    """`function(prompts, completions, **columns)`, with a list for each. A batch is one episode."""

    batched = True
    response_comes_first = False
    supplied = frozenset({"prompts", "completions", "log_metric", "log_extra"})

    @property
    def columns_of_every_row(self) -> list[str]:
        return []  # In a data set of several tasks, each has its own columns.

    def bound(self, attempt: Attempt, all_columns: Sequence[str]) -> Callable[[], Any]:
        prompt = attempt.row.columns["prompt"]
        is_plain_text = isinstance(prompt, str) and len(attempt.new_messages) == 1
        completion = attempt.response if is_plain_text else attempt.new_messages
        filled = dataclasses.replace(
            attempt.row, columns=dict.fromkeys(all_columns) | attempt.row.columns
        )
        arguments = self.columns(filled)
        arguments |= self._if_taken({"prompts": prompt, "completions": completion})
        batch = {name: [value] for name, value in arguments.items()}
        loggers = self._if_taken({"log_metric": attempt.metrics.__setitem__})
        loggers |= self._if_named({"log_extra": lambda column, values: None})
        return lambda: self.function(**copy.deepcopy(batch), **loggers)


class Verl(Convention):
    """`compute_score(data_source, solution_str, ground_truth, extra_info)`."""

    response_comes_first = False
    supplied = frozenset({*_VERL_BATCH_NAMES.values(), *_VERL_BATCH_NAMES})

    @property
    def required_columns(self) -> list[str]:
        named = [self._named.get(name) for name in ("ground_truth", "ground_truths")]
        needs_answer = any(given and given.default is given.empty for given in named)
        return super().required_columns + (["answer"] if needs_answer else [])

    def bound(self, attempt: Attempt, all_columns: Sequence[str]) -> Callable[[], Any]:
        columns = attempt.row.columns
        arguments = {
            "data_source": columns.get("data_source"),
            "solution_str": attempt.response,
            "ground_truth": _ground_truth(attempt.row),
            "extra_info": _as_hinted(attempt.row, "extra_info", dict) or {},
        }
        if self.batched:
            arguments = {many: [arguments[one]] for many, one in _VERL_BATCH_NAMES.items()}
        arguments = self.columns(attempt.row) | self._if_taken(arguments)
        return lambda: self.function(**copy.deepcopy(arguments))


class VerlBatch(Verl):
    """The same in the plural, as verl's batch reward manager calls it."""

    batched = True


def convention_of(function: Function, name: str) -> Convention:
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):
        parameters = {}  # type: ignore[assignment]
    if not parameters:
        raise UserError(f"The reward '{name}' must be a function of (response, **columns).")
    first = next(iter(parameters.values()))
    if "completions" in parameters or first.name in _TRL_NAMES or first.kind is first.VAR_KEYWORD:
        return Trl(function)
    if "solution_strs" in parameters:
        return VerlBatch(function)
    if "solution_str" in parameters:
        return Verl(function)
    return Convention(function)


def _ground_truth(row: Row) -> Any:
    """verl's own field, whole, unless the answer is another column."""
    columns = row.columns
    reward_model = _as_hinted(row, "reward_model", dict)
    whole = reward_model.get("ground_truth") if isinstance(reward_model, dict) else None
    if isinstance(whole, dict) and whole.get("target") == columns.get("answer"):
        return whole
    return columns.get("ground_truth", columns.get("answer"))


def _as_hinted(row: Row, column: str, hint: Any) -> Any:
    """A cell of text as the list or the object that it spells, if the hint asks for such a one."""
    cell = row.columns.get(column.lower())
    if hint in (Any, str):
        return cell
    try:
        return converted(files.Record({column: cell}, row.where).structure(column), hint)
    except TypeError:
        return cell
