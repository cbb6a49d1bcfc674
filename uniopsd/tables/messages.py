"""Reads conversations and tool schemas from a row, in the forms in which data sets hold them."""

import re
from typing import Any

from uniopsd.files.cells import PrintedArray, structure_in
from uniopsd.files.fields import Record
from uniopsd.records import TEMPLATE_OPTIONS

ROLES = "system", "developer", "user", "assistant", "tool"


# ShareGPT's names, and those of OpenAI's first API for functions.
_OTHER_ROLES = {"human": "user", "gpt": "assistant", "function": "tool", "observation": "tool"}
_TEXT_PARTS = "text", "input_text", "output_text"
_PRINTED_MESSAGES = re.compile(r"""\s*\[\s*\{\s*(["'])(role|content|from)\1\s*:""")


def holds_messages(value: Any) -> bool:
    """Whether a cell is meant as a conversation, be it well formed or not."""
    if not isinstance(value, str):
        return isinstance(value, list)
    try:
        listed = structure_in(value)
    except PrintedArray:
        listed = value
    if isinstance(listed, str):
        # A prompt may quote whole messages, and go on after them.
        goes_on = "}]" in value.rstrip()[:-1] and not value.rstrip().endswith("]")
        return bool(_PRINTED_MESSAGES.match(value)) and not goes_on
    return isinstance(listed, list) and any(map(_is_message, listed))


def read_messages(record: Record, field: str) -> list[dict[str, Any]]:
    """The field's messages, each with a known role, and with text or tool calls."""
    record.get(field, list | str, "a list of messages")
    listed = record.structure(field)
    if not (isinstance(listed, list) and listed):
        raise record.error(field, "must be a whole list of messages with a role and a content")
    messages = []
    for number, message in enumerate(listed, 1):
        try:
            messages.append(_message(structure_in(message)))
        except ValueError as problem:
            raise record.error(field, f"has a message, number {number}, that {problem}") from None
    return messages


def with_settings_of(record: Record, messages: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """The messages under the row's `system` text and its options for the chat template."""
    first, *rest = messages
    field = "system" if record.data.get("system") else "system_prompt"
    if record.data.get(field) and (system := record.text(field)).strip():
        if first["role"] != "system":
            first, rest = {"role": "system", "content": system}, messages
        elif first["content"] != system:
            first = first | {"content": f"{system}\n\n{first['content']}"}
    if options := record.structure(TEMPLATE_OPTIONS):
        if not isinstance(options, dict):
            raise record.error(TEMPLATE_OPTIONS, 'must be an object, as {"enable_thinking": false}')
        first = first | {TEMPLATE_OPTIONS: options}
    return [first, *rest]


def read_tools(record: Record) -> list[dict[str, Any]]:
    """The schemas of the row's tools, if it has any, in the form that chat templates take."""
    field = "tools"
    listed = record.structure(field) or []
    # OpenAI's first name for them. A data set of code may use it for something else.
    old = record.structure("functions")
    if not listed and isinstance(old, list) and all(map(_function_of, old)):
        listed = old
    if not isinstance(listed, list):
        raise record.error(field, "must be a list of tools' JSON schemas")
    schemas = []
    for schema in map(structure_in, listed):
        function = _function_of(schema)
        if function is None:
            raise record.error(field, f"must list JSON schemas with a name, not {schema!r:.60}")
        if "parameters" in function:
            function = function | {"parameters": structure_in(function["parameters"])}
        schemas.append({"type": "function", "function": function})
    return schemas


def _is_message(value: Any) -> bool:
    if not isinstance(value, dict):
        return False
    return {"role", "content"} <= value.keys() or {"from", "value"} <= value.keys()


def _function_of(entry: Any) -> dict[str, Any] | None:
    """The named object in a schema or a call, with or without OpenAI's wrapper around it."""
    function = entry.get("function", entry) if isinstance(entry, dict) else None
    if isinstance(function, dict) and isinstance(function.get("name"), str):
        return function
    return None


def _message(saved: Any) -> dict[str, Any]:
    if not isinstance(saved, dict):
        raise ValueError(f"is {saved!r:.40}, and no object with a role and a content")
    message = {key: value for key, value in saved.items() if value is not None}
    if "role" not in message and "from" in message:
        message["role"] = message.pop("from")
        message["content"] = message.pop("value", None)
    if message.get("role") == "function_call":
        message = message | {
            "role": "assistant",
            "content": "",
            "tool_calls": message.get("content"),
        }
    message["role"] = _OTHER_ROLES.get(str(message.get("role")), message.get("role"))
    if message.get("role") not in ROLES:
        raise ValueError(f"has the role {message.get('role')!r}. Use one of {', '.join(ROLES)}")

    old_call = message.pop("function_call", [])
    calls = structure_in(message.pop("tool_calls", []) or old_call)
    if "content" in message or not calls:
        message["content"] = _text(message.get("content"))
    if calls:
        message["tool_calls"] = _tool_calls(calls)
    return message


def _text(content: Any) -> str:
    if isinstance(content, str):
        return content
    if not isinstance(content, list):
        raise ValueError(f"has {content!r:.40} as its content, which must be text")
    texts = []
    for part in content:
        is_text_part = isinstance(part, dict) and part.get("type", "text") in _TEXT_PARTS
        text = part.get("text") if is_text_part else part
        if not isinstance(text, str):
            raise ValueError(f"has the part {part!r:.40}. Only text can be trained on")
        texts.append(text)
    return "".join(texts)


def _tool_calls(saved: Any) -> list[dict[str, Any]]:
    """OpenAI's format keeps the arguments as JSON text, and chat templates want an object."""
    calls = []
    for call in map(structure_in, saved if isinstance(saved, list) else [saved]):
        function = _function_of(call)
        arguments = function and structure_in(function.get("arguments") or {})
        if function is None or not isinstance(arguments, dict):
            raise ValueError(f"has a tool call without a name, or bad arguments: {call!r:.60}")
        wrapper = call if "function" in call else {"type": "function"}
        calls.append(wrapper | {"function": function | {"arguments": arguments}})
    return calls
