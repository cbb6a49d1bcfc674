"""Finds the tool calls in a response, as Qwen, Llama 3, Mistral, Olmo 3 and Gemma write them."""

import ast
import json
import re
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

_OPENING = "<tool_call>"
_CLOSING = "</tool_call>"
_PYTHON_OPENING = "<function_calls>"
_PYTHON_CLOSING = "</function_calls>"
_GEMMA_OPENINGS = "<|tool_call>", "<start_function_call>"
_OPENINGS = _OPENING, _PYTHON_OPENING, *_GEMMA_OPENINGS, "<|python_tag|>", "[TOOL_CALLS]"
_ANY_OPENING = re.compile("|".join(map(re.escape, _OPENINGS)))
_GEMMA_CALL = re.compile(r"call:([\w.-]+)(\{.*?\})(?:<tool_call\|>|<end_function_call>)", re.DOTALL)
_GEMMA_QUOTE = re.compile(r'<\|"\|>|<escape>')
_THOUGHT_TAG = re.compile("</?think>")
_NAME_THEN_ARGUMENTS = re.compile(r"([\w.-]+)\s*(?:\[CALL_ID\]\w*)?(?:\[ARGS\])?\s*(?=\{)")
_BARE_CALL = re.compile(
    r'\s*\{\s*(?:"type"\s*:\s*"function"\s*,\s*)?"name"\s*:\s*"(?P<name>[^"]*)"\s*,'
    r'\s*"(?:parameters|arguments)"\s*:'
)
# A value may hold any markup. It ends where the next argument or the function's end follows. The
# template adds one line end on each side, and any other white space is the value's own.
_XML_FUNCTION = re.compile(r"<function=([^<>\n]+)>\s*")
_XML_ARGUMENT = re.compile(
    r"<parameter=([^<>\n]+)>\n?(.*?)\n?</parameter>\s*(?=<parameter=|</function>\s*</tool_call>)",
    re.DOTALL,
)
_XML_END = re.compile(r"</function>\s*</tool_call>")
_JSON_TYPES = {bool: "boolean", int: "integer", float: "number", list: "array", dict: "object"}
_JSON_CONSTANTS = {"true": True, "false": False, "null": None}
_PYTHON_CONSTANTS = {"True": "true", "False": "false", "None": "null"}
_BAD_PYTHON = SyntaxError, ValueError, TypeError, RecursionError, MemoryError
_DEEPEST = 100  # levels of lists and objects in a call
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
    # Templates want a call before each result, so it stands in the conversation as this one.
    name: str = "malformed_call"
    arguments: dict[str, Any] = {}  # noqa: RUF012


class Parsed(NamedTuple):
    content: str  # the response without its calls
    calls: list[Call | Malformed]


_NOT_JSON = Malformed('a call must be a JSON object with a "name" and its "arguments"')
_NOT_XML = Malformed("a call must be one <function=...>, with a <parameter=...> for each argument")
_NOT_PYTHON = Malformed(f"write each call as name(argument=value), and end with {_PYTHON_CLOSING}")
_NOT_GEMMA = Malformed("write each call as call:name{argument:value}, and close it")
_TOO_DEEP = Malformed(f"a call may be nested at most {_DEEPEST} levels deep")
_NOT_CLOSED = Malformed(f"a call must end with {_CLOSING}")


def parse_calls(response: str, schemas: Sequence[dict[str, Any]]) -> Parsed:
    """The calls that follow the thought. `schemas` give the types of XML's arguments."""
    thought, text = _after_thought(response)
    # The first opening counts, since an argument may hold another.
    opening = _ANY_OPENING.search(text)
    if _is_bare_call(text, schemas):
        content, calls = "", _json_calls(text)
    elif opening and opening[0] == _OPENING:
        content, calls = _tagged_calls(text, schemas)
    elif opening and opening[0] == _PYTHON_OPENING:
        content, calls = text[: opening.start()], _python_calls(text[opening.end() :])
    elif opening and opening[0] in _GEMMA_OPENINGS:
        content, *written = text.split(opening[0])
        calls = list(map(_gemma_call, written))
    elif opening:
        content, calls = text[: opening.start()], _json_calls(text[opening.end() :])
    else:
        return Parsed(response, [])
    calls = [_TOO_DEEP if _is_too_deep(call.arguments) else call for call in calls]
    return Parsed((thought + content).strip(), calls)


def call_opening(written: str, name: str) -> str:
    """What stands before the `name` in a call as a template writes it. Empty if none is read."""
    _, text = _after_thought(written)
    opening = _ANY_OPENING.search(text)
    is_read = any(isinstance(call, Call) for call in parse_calls(text, []).calls)
    return text[opening.start() if opening else 0 : text.index(name)].lstrip() if is_read else ""


def _after_thought(response: str) -> tuple[str, str]:
    """The thoughts, of which the last may be cut off, and the rest. A call may quote their tags."""
    start = 0
    while tag := _THOUGHT_TAG.search(response, start):
        if _BARE_CALL.match(response, start) or _ANY_OPENING.search(response, start, tag.start()):
            break
        closing = response.find("</think>", tag.start())
        start = len(response) if closing < 0 else closing + len("</think>")
    return response[:start], response[start:]


def _is_bare_call(text: str, schemas: Sequence[dict[str, Any]]) -> bool:
    """Nothing marks Llama's calls, so only a tool's name tells one from an answer in JSON."""
    start = _BARE_CALL.match(text)
    return start is not None and (not schemas or start["name"] in _functions(schemas))


def _functions(schemas: Sequence[dict[str, Any]]) -> dict[str, dict[str, Any]]:
    return {schema["function"]["name"]: schema["function"] for schema in schemas}


def _is_too_deep(arguments: dict[str, Any]) -> bool:
    level: list[Any] = [arguments]
    for _ in range(_DEEPEST):
        lists = (each.values() if isinstance(each, dict) else each for each in level)
        level = [item for items in lists for item in items if isinstance(item, list | dict)]
    return bool(level)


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
    if (function := _XML_FUNCTION.match(text)) and (read := _xml_call(function, schemas)):
        return read
    _, closing, after = text.partition(_CLOSING)
    if not closing:
        return _NOT_CLOSED, ""
    return _NOT_XML if text.startswith("<function") else _NOT_JSON, after


def _json_value(text: str) -> tuple[Any, str]:
    """The JSON value at the start of `text`, or None if there is none, and the rest."""
    try:
        value, end = _DECODER.raw_decode(text)
    except (ValueError, RecursionError):
        return None, text
    return value, text[end:]


def _json_calls(text: str) -> list[Call | Malformed]:
    """Llama separates its calls by semicolons. Mistral lists them, or marks and names each."""
    calls: list[Call | Malformed] = []
    while text := text.lstrip("; \n\t").removeprefix("[TOOL_CALLS]"):
        named = _NAME_THEN_ARGUMENTS.match(text)
        value, text = _json_value(text[named.end() :] if named else text)
        if named and value is not None:
            value = {"name": named[1], "arguments": value}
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


def _xml_call(
    function: re.Match[str], schemas: Sequence[dict[str, Any]]
) -> tuple[Call, str] | None:
    """Qwen3.5's call, and what follows it. None if it is malformed."""
    text, position = function.string, function.end()
    parameters = _functions(schemas).get(function[1], {}).get("parameters")
    properties = parameters.get("properties", {}) if isinstance(parameters, dict) else {}
    arguments = {}
    while argument := _XML_ARGUMENT.match(text, position):
        arguments[argument[1]] = _xml_value(argument[2], properties.get(argument[1], {}))
        position = argument.end()
    end = _XML_END.match(text, position)
    return (Call(function[1], arguments), text[end.end() :]) if end else None


def _xml_value(text: str, schema: dict[str, Any]) -> Any:
    """XML has only text. It is the value that it spells, unless the schema asks for a string."""
    kinds = set()
    for option in schema.get("anyOf", [schema]):
        kind = option.get("type", [])
        kinds |= set(kind) if isinstance(kind, list) else {kind}
    try:
        value = _DECODER.decode(_PYTHON_CONSTANTS.get(text.strip(), text))
    except (ValueError, RecursionError):
        value = _python_value(text) if kinds & {"array", "object"} else text
    if value is None and schema.get("nullable"):
        return None
    is_wanted = "string" not in kinds or _JSON_TYPES.get(type(value), "null") in kinds
    is_wanted |= type(value) is int and "number" in kinds
    return value if is_wanted and not isinstance(value, str) else text


def _gemma_call(text: str) -> Call | Malformed:
    """Its arguments are JSON, but for bare keys and a token in the place of quotes."""
    call = _GEMMA_CALL.match(text.lstrip())
    if call is None:
        return _NOT_GEMMA
    pieces = _GEMMA_QUOTE.split(call[2])
    pieces[1::2] = map(json.dumps, pieces[1::2])
    pieces[::2] = [re.sub(r"(?<=[{,])\s*([\w-]+):", r'"\1":', piece) for piece in pieces[::2]]
    arguments, rest = _json_value("".join(pieces))
    return _NOT_GEMMA if rest else Call(call[1], arguments)


def _python_value(text: str) -> Any:
    try:
        return _literal(_python_tree(text.strip(), "eval").body)
    except _BAD_PYTHON:
        return text


def _python_calls(text: str) -> list[Call | Malformed]:
    """Olmo 3's calls: a line of Python for each, whose values may be JSON's. Nothing is run."""
    body, closing, _ = text.rpartition(_PYTHON_CLOSING)
    body = re.sub(rf"(?<=\))\s*{_PYTHON_CLOSING}\s*{_PYTHON_OPENING}\s*", "\n", body)
    try:
        statements = _python_tree(body.strip(), "exec").body
    except _BAD_PYTHON:
        return [_NOT_PYTHON]
    return list(map(_python_call, statements)) if closing and statements else [_NOT_PYTHON]


def _python_call(statement: ast.stmt) -> Call | Malformed:
    match statement:
        case ast.Expr(ast.Call(func=ast.Name(name), args=[], keywords=keywords)):
            try:
                return Call(name, {str(each.arg): _literal(each.value) for each in keywords})
            except _BAD_PYTHON:
                return _NOT_PYTHON
    return _NOT_PYTHON


def _python_tree(text: str, mode: str) -> Any:
    with warnings.catch_warnings(action="ignore"):  # of backslashes that Python does not know
        return ast.parse(text, mode=mode)


class _WithJsonConstants(ast.NodeTransformer):
    def visit_Name(self, node: ast.Name) -> ast.expr:
        return ast.Constant(_JSON_CONSTANTS[node.id]) if node.id in _JSON_CONSTANTS else node


def _literal(node: ast.expr) -> Any:
    return json.loads(json.dumps(ast.literal_eval(_WithJsonConstants().visit(node))))
