"""Finds the tool calls in a response, as Qwen, Qwen3.5, Llama 3 and Mistral write them."""

import json
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

_OPENING = "<tool_call>"
_CLOSING = "</tool_call>"
_MARKER = re.compile(r"<\|python_tag\|>|\[TOOL_CALLS\]")
_BARE_CALL = re.compile(r'\s*\{\s*"(name|type)"\s*:.*"(parameters|arguments)"', re.DOTALL)
_XML_CALL = re.compile(
    r"<function=[^<>\n]+>\s*(<parameter=[^<>\n]+>((?!</?parameter).)*</parameter>\s*)*</function>",
    re.DOTALL,
)
# For transformers' parser. The template adds one line end on each side of a value, and any other
# white space, such as the indentation of code, is the value's own.
_XML_TEMPLATE = {
    "start_anchor": _OPENING,
    "fields": {
        "tool_calls": {
            "open_pattern": r"<function=(?P<name>[^>\n]+)>",
            "close": "</function>",
            "repeats": True,
            "content": "xml-inline",
            "content_args": {
                "tag_pattern": r"<parameter=(?P<key>[^>\n]+)>\n?(?P<value>.*?)\n?</parameter>"
            },
            "transform": {
                "type": "function",
                "function": {"name": "{name}", "arguments": "{content}"},
            },
        }
    },
}
_DECODER = json.JSONDecoder(strict=False)  # Models write line ends into strings.


class Call(NamedTuple):
    name: str
    arguments: dict[str, Any]

    def text(self) -> str:
        """The same for equal calls, however the model spelt them."""
        arguments = json.dumps(self.arguments, sort_keys=True, ensure_ascii=False)
        return f'{{"name": {json.dumps(self.name)}, "arguments": {arguments}}}'


class Malformed(NamedTuple):
    problem: str  # for the model to read


class Parsed(NamedTuple):
    content: str  # the response without its calls
    calls: list[Call | Malformed]


_NOT_JSON = Malformed('a call must be a JSON object with a "name" and its "arguments"')
_NOT_XML = Malformed("a call must be one <function=...>, with a <parameter=...> for each argument")
_NOT_CLOSED = Malformed(f"a call must end with {_CLOSING}")


def parse_calls(response: str, schemas: Sequence[dict[str, Any]]) -> Parsed:
    """The calls that follow the thought. `schemas` give the types of XML's arguments."""
    thought, end_of_thought, text = response.rpartition("</think>")
    thought += end_of_thought
    if "<think>" in text:
        return Parsed(response, [])
    if _OPENING in text:
        content, calls = _tagged_calls(text, schemas)
    elif marker := _MARKER.search(text):
        content = text[: marker.start()]
        calls = _json_calls(text[marker.end() :])
    elif _BARE_CALL.match(text):
        content = ""
        calls = _json_calls(text)
    else:
        return Parsed(response, [])
    return Parsed((thought + content).strip(), calls)


def _tagged_calls(text: str, schemas: Sequence[dict[str, Any]]) -> Parsed:
    content, opening, rest = text.partition(_OPENING)
    calls: list[Call | Malformed] = []
    while opening:
        call, rest = _tagged_call(rest.lstrip(), schemas)
        calls.append(call)
        between, opening, rest = rest.partition(_OPENING)
        content += between
    return Parsed(content, calls)


def _tagged_call(text: str, schemas: Sequence[dict[str, Any]]) -> tuple[Call | Malformed, str]:
    """The call at the start of `text`, and what follows its closing tag."""
    value, after = _json_value(text)  # first, since a string in it may hold the closing tag
    if after.lstrip().startswith(_CLOSING):
        return _json_call(value), after.lstrip().removeprefix(_CLOSING)
    body, closing, after = text.partition(_CLOSING)
    if not closing:
        return _NOT_CLOSED, ""
    if body.startswith("<function"):
        return _xml_call(body.strip(), schemas), after
    return _NOT_JSON, after


def _json_value(text: str) -> tuple[Any, str]:
    """The JSON value at the start of `text`, or None if there is none, and the rest."""
    try:
        value, end = _DECODER.raw_decode(text)
    except (ValueError, RecursionError):
        return None, text
    return value, text[end:]


def _json_calls(text: str) -> list[Call | Malformed]:
    """Llama separates its calls by semicolons, and Mistral lists them."""
    calls: list[Call | Malformed] = []
    while text := text.lstrip("; \n\t"):
        value, text = _json_value(text)
        if value is None:
            return [*calls, _NOT_JSON]
        calls += map(_json_call, value if isinstance(value, list) else [value])
    return calls or [_NOT_JSON]


def _json_call(value: Any) -> Call | Malformed:
    if not (isinstance(value, dict) and isinstance(value.get("name"), str)):
        return _NOT_JSON
    arguments = value.get("arguments", value.get("parameters", {}))
    if isinstance(arguments, str):  # OpenAI's way
        arguments, _ = _json_value(arguments.strip())
    return Call(value["name"], arguments) if isinstance(arguments, dict) else _NOT_JSON


def _xml_call(body: str, schemas: Sequence[dict[str, Any]]) -> Call | Malformed:
    if not _XML_CALL.fullmatch(body):  # The parser would skip what it cannot read.
        return _NOT_XML
    from transformers.utils.chat_parsing import parse_response  # slow to import

    message = parse_response(body, _XML_TEMPLATE, prefix=_OPENING, tools=list(schemas))
    function = message["tool_calls"][0]["function"]
    return Call(function["name"], function["arguments"])
