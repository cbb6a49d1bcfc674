"""The environment: a row's prompt, any turns with tools, and the reward at the end."""

import dataclasses
import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from uniopsd import files, tables
from uniopsd.errors import NothingToEvaluate, UserError

from ..dialogue import TextEnv
from .columns import Row, checked_places
from .conventions import Attempt, Message
from .dataset import RowCheck, open_dataset
from .functions import Function, Patience
from .scoring import Reward, Verdict, load_rewards, outcomes
from .tool_calls import Call, Parsed, parse_calls
from .tools import Toolbox

Named = str | Function  # `module:function`, or the function itself
StepResult = tuple[Any, float, bool, bool, dict[str, Any]]

_ROOM_FOR_A_TURN = 32  # tokens that frame a call and its result, whose texts can be shortened
_EVALUATION_PREFIX = "eval/"  # begins the ids of `eval_file`'s rows
_EVALUATION_SPLITS = "test", "validation", "valid", "val", "dev", "eval"


class PromptsEnv(TextEnv):
    """A task is a row. An episode ends with the first response that calls no tool."""

    def __init__(
        self,
        file: tables.Source,
        reward: Named | Sequence[Named] | Mapping[Named, float] | None,
        eval_file: tables.Source = "",
        eval_share: float = 0,
        train_split: str = "train",
        *,
        columns: Mapping[str, str] | None = None,
        tools: Sequence[Named] = (),
        max_tool_chars: int = 4000,
        timeout: float = 0,
        retries: int = 5,
        max_turns: int = 50,
    ) -> None:
        is_share = isinstance(eval_share, int | float) and 0 <= eval_share < 1
        if not is_share or (eval_share and eval_file):
            raise UserError("Give env.options an eval_file, or an eval_share between 0 and 1.")
        self._eval_share = eval_share
        self._train_split = train_split
        self._max_turns = max_turns
        self._defers_rewards = False

        training = tables.data_files(file)
        evaluation = tables.data_files(eval_file, _EVALUATION_SPLITS) if eval_file else []
        _refuse_shared_files(training, evaluation, [file, eval_file])
        data_folder = training[0].parent
        self._patience = Patience(timeout, retries)
        self._rewards = load_rewards(reward, data_folder)
        self._toolbox = Toolbox(tools or (), max_tool_chars, self._patience, data_folder)
        checks: list[RowCheck] = [*self._rewards, self._toolbox]
        self._dataset = open_dataset(training, evaluation, checked_places(columns), checks)
        for each_reward in self._rewards:
            each_reward.check_columns(self._dataset.columns, str(training[0]))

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

    def question_fits(
        self, task: str, length_of: Callable[..., int], limit: int, skip_long: bool
    ) -> bool:
        """Whether the row's prompt is within `limit` tokens. The trainer then never cuts it."""
        row = self._row_of(task)
        limit -= _ROOM_FOR_A_TURN if self._toolbox.tools else 0
        try:
            length = length_of(row.prompt, self._toolbox.schemas(row))
        except UserError as error:
            raise UserError(f"{row.where}: {error}") from None
        if length > limit and not skip_long:
            raise UserError(
                f"{row.where}: the prompt has {length} tokens, and may have {limit}. Raise "
                "rollout.max_prompt_tokens, or leave such rows out by rollout.skip_long_rows=true."
            )
        return length <= limit

    def check_call(self, written: str) -> None:
        """Refuses a model whose template writes a call in a form that would not be run."""
        calls = parse_calls(written, []).calls
        if self._toolbox.tools and not any(isinstance(call, Call) for call in calls):
            raise UserError(
                f"The chat template teaches calls such as {written.strip()!r:.120}, which cannot "
                "be read. Set model.chat_template=builtin:tools to teach the model another form."
            )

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

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        task = (options or {}).get("task")
        if task is None:
            task = 1 + self.np_random.integers(self._dataset.training_rows)
        self._row = self._row_of(str(task))
        self._schemas = self._toolbox.schemas(self._row)
        self._task = self._anchor = str(task)
        self._responses: list[str] = []
        self._token_ids: list[int] = []
        self._shown = self._row.messages
        self._new_messages: list[Message] = []  # as rewards see them, with no malformed call

        info: dict[str, Any] = {"anchor": self._anchor, "columns": self._row.columns}
        info["category"] = _label(self._row.columns.get("category"))
        if privileged := _label(self._row.columns.get("privileged")):
            info["privileged"] = privileged
        if any(reward.wants_token_ids for reward in self._rewards):
            info["wants_token_ids"] = True
        if self._schemas:
            info["tools"] = self._schemas
        return self._row.prompt, info

    def step(self, action: str) -> StepResult:
        cut_off = getattr(action, "cut_off", False)
        response = str(action)
        self._responses.append(response)
        self._token_ids += getattr(action, "token_ids", None) or []
        parsed = parse_calls(response, self._schemas) if self._toolbox.tools else None
        if parsed is None or not parsed.calls:
            self._new_messages.append({"role": "assistant", "content": response})
            reward, outcome = self._outcome(response, cut_off)
            return "", reward, True, False, {"action": response, "valid": True} | outcome

        info = self._call_tools(parsed)
        if len(self._responses) < self._max_turns:
            return self._shown, 0.0, False, False, info
        # Out of turns. What stands in a call's arguments is no answer.
        reward, outcome = self._outcome(parsed.content, cut_off)
        return self._shown, reward, False, True, info | outcome

    def _call_tools(self, parsed: Parsed) -> dict[str, Any]:
        """Runs the calls in order, adds their results to the conversation, and gives the info."""
        offered = [schema["function"]["name"] for schema in self._schemas]
        results = [self._toolbox.run(call, offered, self._row.where) for call in parsed.calls]
        tool_calls = []
        replies = []
        for number, (call, result) in enumerate(zip(parsed.calls, results, strict=True)):
            call_id = f"c{len(self._responses):04}{number:04}"  # Mistral wants nine characters.
            function = {"name": call.name, "arguments": call.arguments}
            tool_calls.append({"id": call_id, "type": "function", "function": function})
            reply = {"tool_call_id": call_id, "name": call.name, "content": result.text}
            replies.append({"role": "tool"} | reply)
            called = call.text() if isinstance(call, Call) else "(malformed)"
            self._anchor += f"\n{called} -> {json.dumps(result.text, ensure_ascii=False)}"

        message = {"role": "assistant", "content": parsed.content}
        self._shown = [*self._shown, message | {"tool_calls": tool_calls}, *replies]
        pairs = zip(tool_calls, parsed.calls, strict=True)
        well_formed = [entry for entry, call in pairs if isinstance(call, Call)]
        self._new_messages += [
            message | ({"tool_calls": well_formed} if well_formed else {}),
            *replies,
        ]
        return {
            "anchor": self._anchor,
            "action": "\n".join(call.text() for call in parsed.calls if isinstance(call, Call)),
            "valid": all(result.valid for result in results),
            "tool_calls": tool_calls,  # So the trainer knows the message for this response.
        }

    def _outcome(self, response: str, cut_off: bool) -> tuple[float, dict[str, Any]]:
        """The episode's reward, and the info of its last step."""
        attempt = Attempt(response, self._new_messages, self._responses, cut_off, self._token_ids)
        verdicts = {
            reward.metric: reward.judge(self._row, [attempt], self._dataset.columns, self._patience)
            for reward in self._rewards
            if not reward.batched
        }
        ended = {"task": self._task, "attempt": dataclasses.asdict(attempt), "verdicts": verdicts}
        info = {"anchor": "", "awaits_group": ended}
        if self._defers_rewards and any(reward.batched for reward in self._rewards):
            return 0.0, info
        ((reward, outcome),) = self.reward_group([info])
        return reward, {"anchor": ""} | outcome

    def defer_rewards(self) -> None:
        """The trainer's promise to call `reward_group`. Without it, an episode is its own group."""
        self._defers_rewards = True

    def reward_group(self, infos: Sequence[dict[str, Any]]) -> list[tuple[float, dict[str, Any]]]:
        """Calls the rewards that take a batch. Gives each episode's reward and last info."""
        ended = [info["awaits_group"] for info in infos]
        row = self._row_of(ended[0]["task"])
        attempts = [Attempt(**each["attempt"]) for each in ended]
        group: list[dict[Reward, Verdict]] = [{} for _ in ended]
        for reward in self._rewards:
            if reward.batched:
                verdicts = reward.judge(row, attempts, self._dataset.columns, self._patience)
            else:
                verdicts = [Verdict(*each["verdicts"][reward.metric][0]) for each in ended]
            for of_episode, verdict in zip(group, verdicts, strict=True):
                of_episode[reward] = verdict

        results = outcomes(group)
        for attempt, (_, info) in zip(attempts, results, strict=True):
            if self._toolbox.tools:
                calls = sum(message["role"] == "tool" for message in attempt.new_messages)
                info["metrics"] = {"tool_calls": float(calls)} | info["metrics"]
        return results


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
