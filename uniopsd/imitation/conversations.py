"""Demonstrations from a file of `messages`. The model learns the assistant's tokens alone."""

import hashlib
import json
import logging
import math
import os
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from uniopsd.console.progress import tracked
from uniopsd.errors import UserError
from uniopsd.files import (
    Record,
    data_files,
    holds_messages,
    read_messages,
    read_table,
    read_tools,
    user_path,
)
from uniopsd.records import Example, Ids, Message
from uniopsd.store.evaluations import SavedEvaluation
from uniopsd.text.chat import Chat
from uniopsd.text.conversation import fitted
from uniopsd.text.messages import assistant_message, user_message

logger = logging.getLogger(__name__)

_COLUMNS = "messages", "conversations", "conversation"
_SPLITS = "train", "train_sft"


class Conversation(NamedTuple):
    messages: list[Message]
    tools: list[Message]  # their schemas
    responses: list[int]  # the indices of the messages to learn
    where: str  # its file and line

    @property
    def digest(self) -> bytes:
        content = json.dumps([self.messages, self.tools], sort_keys=True, default=str)
        return hashlib.blake2b(content.encode()).digest()


def _records(source: str) -> Iterator[Record]:
    for path in data_files(source, _SPLITS):
        yield from read_table(path, "messages")


def holds_conversations(source: str) -> bool:
    """Whether a file's rows are conversations, and not episodes for an environment to replay."""
    path = user_path(source)
    is_stream = source == "-" or (path.exists() and not (path.is_file() or os.path.isdir(path)))
    if is_stream or SavedEvaluation.at(source):
        return False
    first = next(_records(source), None)
    if first is None:
        raise UserError(f"There are no episodes and no conversations in {source}.")
    is_episode = "actions" in first.data or "responses" in first.data
    return not is_episode and ("task" not in first.data or _column(first) is not None)


def _column(record: Record) -> str | None:
    return next((name for name in (*_COLUMNS, "completion") if record.data.get(name)), None)


def _conversation(record: Record) -> Conversation:
    column = _column(record)
    if column is None:
        raise record.error(
            "messages",
            "is missing or empty. Give each row `messages`, or a `prompt` and a `completion`, or "
            "else a `task` and its `actions`",
        )
    if column != "completion":
        prompt, rest = [], read_messages(record, column)
    elif holds_messages(record.data.get("prompt")):
        prompt, rest = read_messages(record, "prompt"), _completion(record)
    else:
        prompt, rest = [user_message(record.text("prompt"))], _completion(record)

    messages = prompt + rest
    responses = [
        index
        for index in range(max(len(prompt), 1), len(messages))
        if messages[index]["role"] == "assistant" and messages[index].get("weight", 1)
    ]
    if not responses:
        raise record.error(column, "has no message of the assistant's, after a prompt, to learn")
    return Conversation(messages, read_tools(record, "tools"), responses, record.where)


def _completion(record: Record) -> list[Message]:
    if holds_messages(record.data["completion"]):
        return read_messages(record, "completion")
    return [assistant_message(record.identifier("completion"))]


def read_conversations(source: str) -> list[Conversation]:
    """Reads and checks every row of a file, a pattern, a folder of shards or a hub's data set."""
    return [_conversation(record) for record in _records(source)]


def split_off(
    conversations: Sequence[Conversation], share: float
) -> tuple[list[Conversation], list[Conversation]]:
    """Those to learn and those held out. Content alone decides, so copies stay on one side."""
    if not share:
        return list(conversations), []
    digests = [conversation.digest for conversation in conversations]
    distinct = sorted(set(digests))
    held = set(distinct[: max(math.floor(share * len(distinct) + 0.5), 1)])
    if len(held) == len(distinct):
        raise UserError(
            f"imitate.held_out={share:g} leaves none of the {len(distinct)} distinct conversations "
            "to learn from. Lower it."
        )
    pairs = list(zip(conversations, digests, strict=True))
    learnt = [conversation for conversation, digest in pairs if digest not in held]
    return learnt, [conversation for conversation, digest in pairs if digest in held]


def _end_ids(chat: Chat) -> Ids:
    """How the template closes a response, as far as the token at which sampling stops."""
    closing = chat.encode(chat.template.closing)
    for index, token in enumerate(closing.tolist()):
        if token in chat.end_tokens:
            return closing[: index + 1]
    return np.array(chat.end_tokens[:1], np.int32)


def _response_ids(chat: Chat, messages: list[Message], tools: list[Message]) -> Ids:
    """What the model must write for the template to give the last of the messages."""
    *prompt, response = messages
    if response.get("tool_calls") and "tool_calls" in chat.template.ignored:
        raise UserError(
            "The chat template leaves out `tool_calls`, so they cannot be learnt. Set "
            "model.chat_template=builtin:tools to add tools to the model's own template."
        )
    before = chat.render(prompt, tools, "respond")
    whole = chat.render(messages, tools, "closed")
    if not whole.startswith(before):  # Some templates move the system message as a chat grows.
        if response.get("tool_calls"):
            raise UserError(
                "The chat template does not write this call as a continuation of its prompt. See "
                "model.template_options, or set model.chat_template=builtin:tools."
            )
        return chat.response_ids(response["content"])

    thought = (response.get("reasoning_content") or "").strip()
    if chat.control.quoted_response(thought) not in whole:
        chat.warn_once(
            "The chat template leaves out `reasoning_content`, which is then not learnt. Put each "
            "thought into its message's content."
        )
    text = whole.removeprefix(before).removesuffix(chat.template.closing)
    return np.concatenate([chat.encode(text), _end_ids(chat)])


def as_examples(conversations: Sequence[Conversation], chat: Chat) -> list[list[Example]]:
    """For each conversation, each of its responses under the prompt that a run would give it."""
    examples: list[list[Example]] = []
    shortened = 0
    cut = 0
    for messages, tools, responses, where in tracked("Tokenising", conversations):
        messages = [{"content": ""} | message for message in messages]
        examples.append([])
        for index in responses:
            try:
                prompt = fitted(chat, messages[:index], tools, ending="respond")
                response = _response_ids(chat, messages[: index + 1], tools)
            except UserError as error:
                raise UserError(f"{where}: {error}") from None
            shortened += prompt.shortened
            cut += len(response) > chat.limits.response
            examples[-1].append(Example(prompt.prompt_ids, response[: chat.limits.response]))
    point_out_lengths(chat, shortened, cut)
    return examples


def point_out_lengths(chat: Chat, shortened_prompts: int, cut_responses: int) -> None:
    """Says how many demonstrations do not fit a run's limits."""
    if shortened_prompts:
        logger.warning(
            "%d prompts are shortened to %d tokens. Raise rollout.max_prompt_tokens.",
            shortened_prompts,
            chat.limits.prompt,
        )
    if cut_responses:
        logger.warning(
            "%d responses are cut off at %d tokens, so their ends are not learnt. Raise "
            "rollout.max_response_tokens.",
            cut_responses,
            chat.limits.response,
        )
