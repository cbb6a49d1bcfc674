"""Prompts as lists of messages, and the settings that shape them. It needs no tokenizer."""

import json
from collections.abc import Callable

from uniopsd.config.declaring import parsed
from uniopsd.errors import UserError
from uniopsd.records import Message, Prompt

Decorate = Callable[[str], str]  # from the environment's prompt to the student's


def user_message(text: str) -> Message:
    return {"role": "user", "content": text}


def as_messages(prompt: Prompt) -> list[Message]:
    return [user_message(prompt)] if isinstance(prompt, str) else prompt


def text_of(messages: list[Message]) -> str:
    return "\n".join(message.get("content") or "" for message in messages)


def with_system_prompt(messages: list[Message], text: str) -> list[Message]:
    """It goes before the text of an environment's own system message."""
    if not text:
        return messages
    if messages[0]["role"] == "system":
        return [messages[0] | {"content": f"{text}\n\n{messages[0]['content']}"}, *messages[1:]]
    return [{"role": "system", "content": text}, *messages]


def decorated(prompt: Prompt, decorate: Decorate) -> Prompt:
    """A conversation's first user message stands for it."""
    if isinstance(prompt, str):
        return decorate(prompt)
    first = next((x for x in prompt if x["role"] == "user"), None)
    return [x | {"content": decorate(x["content"])} if x is first else x for x in prompt]


def stop_strings(setting: str) -> list[str]:
    if not isinstance(listed := parsed(setting, json.loads), list):
        return [setting] if setting else []
    if not all(isinstance(x, str) and x for x in listed):
        raise UserError("""rollout.stop must list strings, such as '["</action>", "\\n\\n"]'.""")
    return listed
