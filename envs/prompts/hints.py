"""Type hints as JSON schemas, and whether a JSON value is what a hint asks for.

transformers' `get_json_schema` writes the same schemas, but it imports PyTorch into every worker
that has it, and refuses a function unless each argument is typed and documented.
"""

import collections.abc
import enum
import inspect
import types
import typing
from collections.abc import Callable
from typing import Any, Literal

_JSON_TYPES = {
    str: "string",
    int: "integer",
    float: "number",
    bool: "boolean",
    type(None): "null",
    list: "array",
    tuple: "array",
    collections.abc.Sequence: "array",
    dict: "object",
    collections.abc.Mapping: "object",
}
_UNIONS = typing.Union, types.UnionType


def hints_of(function: Callable[..., Any]) -> dict[str, Any]:
    """Each parameter's type hint. It is `Any` where there is none, or it cannot be evaluated."""
    try:
        signature = inspect.signature(function, eval_str=True)
    except Exception:  # A hint may name what is imported for type checkers alone.
        signature = inspect.signature(function)
    hints = {}
    for name, parameter in signature.parameters.items():
        hint = parameter.annotation
        hints[name] = Any if hint is parameter.empty or isinstance(hint, str) else hint
    return hints


def schema_of(hint: Any) -> dict[str, Any]:
    """The JSON schema of a hint. Raises `TypeError` if JSON has no such values."""
    origin = typing.get_origin(hint) or hint
    arguments = typing.get_args(hint)
    if hint is Any:
        return {}
    if origin is typing.Annotated:
        notes = [note for note in arguments[1:] if isinstance(note, str)]
        return schema_of(arguments[0]) | ({"description": notes[0]} if notes else {})
    if origin in _UNIONS:
        return _union_schema(arguments)
    if choices := _choices(hint):
        kinds = sorted({schema_of(type(choice))["type"] for choice in choices})
        return {"type": kinds[0] if len(kinds) == 1 else kinds, "enum": list(choices)}
    if origin not in _JSON_TYPES:
        raise TypeError(f"JSON has no {getattr(hint, '__name__', hint)}")

    schema: dict[str, Any] = {"type": _JSON_TYPES[origin]}
    if origin is tuple and arguments and ... not in arguments:
        schema["prefixItems"] = [schema_of(argument) for argument in arguments]
    elif schema["type"] == "array" and arguments:
        schema["items"] = schema_of(arguments[0])
    elif schema["type"] == "object" and arguments:
        schema["additionalProperties"] = schema_of(arguments[1])
    return schema


def converted(value: Any, hint: Any) -> Any:
    """A JSON value as the Python value that `hint` asks for. Raises `TypeError` if it is none."""
    origin = typing.get_origin(hint) or hint
    arguments = typing.get_args(hint)
    if hint is Any:
        return value
    if origin is typing.Annotated:
        return converted(value, arguments[0])
    if origin in _UNIONS:
        for option in arguments:
            try:
                return converted(value, option)
            except TypeError:
                continue
        raise TypeError(value)
    if choices := _choices(hint):
        if not any(type(choice) is type(value) and choice == value for choice in choices):
            raise TypeError(value)
        return value if origin is Literal else hint(value)

    wanted = _JSON_TYPES.get(origin)
    found = _JSON_TYPES.get(type(value))
    if wanted == "integer" and found == "number" and value.is_integer():
        return int(value)
    if wanted != found and (wanted, found) != ("number", "integer"):
        raise TypeError(value)
    if wanted == "array":
        return _converted_items(value, origin, arguments)
    if wanted == "object" and arguments:
        return {key: converted(item, arguments[1]) for key, item in value.items()}
    return value


def _converted_items(items: list[Any], origin: Any, arguments: tuple[Any, ...]) -> Any:
    hints = [arguments[0] if arguments else Any] * len(items)
    if origin is tuple and arguments and ... not in arguments:
        hints = list(arguments)
    if len(hints) != len(items):
        raise TypeError(items)
    values = list(map(converted, items, hints))
    return tuple(values) if origin is tuple else values


def _choices(hint: Any) -> tuple[Any, ...]:
    if isinstance(hint, enum.EnumMeta):
        return tuple(member.value for member in hint)  # type: ignore[var-annotated]
    return typing.get_args(hint) if typing.get_origin(hint) is Literal else ()


def _union_schema(options: tuple[Any, ...]) -> dict[str, Any]:
    schemas = [schema_of(option) for option in options if option is not type(None)]
    if len(schemas) == 1:
        schema = schemas[0]
    elif all(option.keys() == {"type"} for option in schemas):
        schema = {"type": sorted({option["type"] for option in schemas})}
    else:
        schema = {"anyOf": schemas}
    return schema | ({"nullable": True} if type(None) in options else {})
