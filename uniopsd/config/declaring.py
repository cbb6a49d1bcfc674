"""How a key is declared, and how a value is held to its declaration."""

import dataclasses
import json
import math
import operator
from typing import Any, dataclass_transform

from uniopsd.errors import UserError

Keys = dict[str, dataclasses.Field]


@dataclass_transform(frozen_default=True)
def section(cls: type) -> Any:
    return dataclasses.dataclass(cls, frozen=True)


def setting(default: Any, doc: str, **rules: Any) -> Any:
    """A key, whose annotation is int, float, bool or str.

    `least`, `most`, `above`, `below` and `choices` limit it; numbers are at least 0 unless a rule
    says more. A `free` key may change when a run resumes. An `address` may change too, and differ
    between hosts, but may not come or go. An environment's key that is `shared` is in every config.
    """
    return dataclasses.field(default=default, metadata={"doc": doc, **rules})


def keys_of(schema: Any, prefix: str = "") -> Keys:
    """A section's keys and those of the sections in it, by their dotted names."""
    keys: Keys = {}
    for field in dataclasses.fields(schema):
        if dataclasses.is_dataclass(field.default):
            keys |= keys_of(field.default, f"{prefix}{field.name}.")
        elif field.metadata:
            keys[prefix + field.name] = field
    return keys


def parsed(text: str, kind: Any) -> Any:
    """`text` as a `kind`, or as it is if it is none."""
    try:
        if kind is bool:
            return {"true": True, "1": True, "false": False, "0": False}[text.lower()]
        return kind(text)
    except (KeyError, ValueError):
        return text


def checked(key: str, field: dataclasses.Field, value: Any) -> Any:
    # Under `from __future__ import annotations` a type is its name.
    kind: Any = {x.__name__: x for x in (int, float, bool, str)}.get(str(field.type), field.type)
    if field.metadata.get("json") and isinstance(value, dict | list | tuple):
        value = json.dumps(value)
    value = parsed(value, kind) if isinstance(value, str) else value
    value = float(value) if kind is float and type(value) is int else value
    if type(value) is not kind or (kind is float and not math.isfinite(value)):
        words: dict[Any, str] = {int: "a whole number", float: "a number", bool: "true or false"}
        raise UserError(f"{key} must be {words.get(kind, 'text')}, not {value!r}.")
    rules = field.metadata
    if rules.get("json") is dict and not isinstance(parsed(value, json.loads), dict):
        raise UserError(f"""{key} must be a JSON object, such as '{{"size": 3}}'.""")
    if "choices" in rules and value not in rules["choices"]:
        choices = ", ".join(map(str, rules["choices"]))
        raise UserError(f"{key} must be one of {choices}, not {value!r}.")
    if kind in (int, float):
        for relation, bound, holds in (
            ("above", rules.get("above", -math.inf), operator.gt),
            ("at least", rules.get("least", 0), operator.ge),
            ("at most", rules.get("most", math.inf), operator.le),
            ("below", rules.get("below", 2**63), operator.lt),
        ):
            if not holds(value, bound):
                raise UserError(f"{key} must be {relation} {bound}, not {value}.")
    return value
