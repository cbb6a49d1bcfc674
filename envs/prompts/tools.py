"""Plain Python functions as tools: their schemas, and running a model's calls of them."""

import dataclasses
import functools
import inspect
import json
import logging
import re
from collections.abc import Collection, ItemsView, Iterator, KeysView, Mapping, Set, ValuesView
from pathlib import Path
from typing import Any, NamedTuple

import docstring_parser

from uniopsd import files
from uniopsd.errors import UserError
from uniopsd.text.tool_calls import Call, Malformed
from uniopsd.usercode.tracebacks import safe_to_show

from .blame import rejects_arguments
from .columns import Row
from .functions import Function, Patience, described, load_function, short_name
from .hints import converted, hints_of, schema_of

logger = logging.getLogger(__name__)

_CHOICES = re.compile(r"\s*\(choices:\s*(\[.*\])\)\s*$", re.IGNORECASE)
_ADDRESS = re.compile(r" at 0x[0-9a-f]+>")
_HAVE_WORKED: dict[int, Function] = {}  # by id, the tools that gave a result in this process


class Result(NamedTuple):
    text: str
    valid: bool


@functools.cache
def _warn_once(message: str) -> None:
    logger.warning("%s", message)


def _error(problem: str) -> Result:
    return Result(f"Error: {problem.rstrip('.')}.", valid=False)


class Tool:
    def __init__(self, given: Any, data_folder: Path) -> None:
        self.full_name, self._function = load_function(given, "the tool", data_folder)
        self.name = short_name(self.full_name)
        self._hints = hints_of(self._function)
        self._parameters = {
            name: parameter
            for name, parameter in inspect.signature(self._function).parameters.items()
            if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        }
        self._required = [
            name for name, given in self._parameters.items() if given.default is given.empty
        ]
        self.schema = self._schema()

    def _schema(self) -> dict[str, Any]:
        docstring = docstring_parser.parse(inspect.getdoc(self._function) or "")
        description = (docstring.description or "").strip()
        if not description:
            _warn_once(
                f"The tool {self.full_name} has no docstring to tell the model what it does."
            )
        notes = {entry.arg_name: entry.description for entry in docstring.params}
        properties = {name: self._property(name, notes.get(name)) for name in self._parameters}
        parameters: dict[str, Any] = {"type": "object", "properties": properties}
        if self._required:
            parameters["required"] = self._required
        function = {"name": self.name, "description": description, "parameters": parameters}
        return {"type": "function", "function": function}

    def _property(self, name: str, note: str | None) -> dict[str, Any]:
        try:
            schema = schema_of(self._hints[name])
            note = " ".join((note or "").split())
            if choices := _CHOICES.search(note):  # transformers' way to list them
                schema["enum"] = json.loads(choices[1])
                note = note[: choices.start()]
        except (TypeError, ValueError) as problem:
            raise UserError(
                f"The tool {self.full_name} cannot be given its '{name}' by a model: {problem}. "
                "Use str, int, float, bool, Literal, an Enum, or lists, dicts and unions of those."
            ) from None
        return schema | ({"description": note} if note else {})

    def run(self, arguments: dict[str, Any], patience: Patience, where: str) -> Result:
        """A rejection is a result for the model to read. A failure of a service stops the run."""
        try:
            positional, named = self._checked(arguments)
        except ValueError as problem:
            return _error(str(problem))
        what = f"{where}: the tool {self.full_name}"
        try:
            output = patience.call(lambda: _gathered(self._function(*positional, **named)), what)
        except UserError:
            raise
        except (Exception, SystemExit) as error:
            if rejects_arguments(error, arguments, id(self._function) in _HAVE_WORKED):
                return _error(safe_to_show(f"{type(error).__name__}: {error}"))
            raise UserError(
                f"{what} raised {described(error)}. Mend it, or have it raise ValueError if the "
                "model's arguments are to blame."
            ) from error
        _HAVE_WORKED[id(self._function)] = self._function
        return Result(_as_text(output), valid=True)

    def _checked(self, arguments: dict[str, Any]) -> tuple[list[Any], dict[str, Any]]:
        """The arguments as the function takes them. Raises `ValueError` if they do not fit."""
        properties = self.schema["function"]["parameters"]["properties"]
        named = {}
        for name, value in arguments.items():
            if name not in properties:
                known = ", ".join(properties) or "none"
                raise ValueError(f"{self.name} has no argument '{name}'. It takes: {known}")
            try:
                named[name] = converted(value, self._hints[name])
                fits = value is None or value in properties[name].get("enum", [value])
            except TypeError:
                fits = False
            if not fits:
                wanted = {key: x for key, x in properties[name].items() if key != "description"}
                raise ValueError(f"the argument '{name}' must fit {json.dumps(wanted)}")
        if missing := [name for name in self._required if name not in named]:
            raise ValueError(f"{self.name} needs the argument '{missing[0]}'")
        positional = [
            named.pop(name, parameter.default)
            for name, parameter in self._parameters.items()
            if parameter.kind is parameter.POSITIONAL_ONLY
        ]
        return positional, named


class Toolbox:
    """The tools of `env.options`, of which a row's `tools` column may choose some."""

    def __init__(self, given: Any, max_chars: int, patience: Patience, data_folder: Path) -> None:
        if not (isinstance(max_chars, int) and max_chars > 0):
            raise UserError("Give env.options its max_tool_chars as a whole number above 0.")
        self._max_chars = max_chars
        self._patience = patience
        self.tools: dict[str, Tool] = {}
        for entry in given if isinstance(given, list | tuple) else [given]:
            tool = Tool(entry, data_folder)
            if self.tools.setdefault(tool.name, tool) is not tool:
                raise UserError(f"Two tools are called {tool.name}. Rename one.")

    @property
    def identity(self) -> str:
        return repr(sorted(self.tools))

    def check(self, row: Row) -> None:
        """Refuses a row that offers a tool which nothing could run or describe."""
        for schema in row.tools:
            name = schema["function"]["name"]
            if name not in self.tools and (self.tools or _is_only_a_name(schema)):
                raise UserError(
                    f"{row.where}: field 'tools' offers {name}, and env.options has no function of "
                    "that name among its tools. Add it there, or rename the column."
                )

    def schemas(self, row: Row) -> list[dict[str, Any]]:
        if not row.tools:
            return [tool.schema for tool in self.tools.values()]
        return [
            self.tools[schema["function"]["name"]].schema if _is_only_a_name(schema) else schema
            for schema in row.tools
        ]

    def run(self, call: Call | Malformed, offered: Collection[str], where: str) -> Result:
        if isinstance(call, Malformed):
            result = _error(call.problem)
        elif call.name not in offered:
            result = _error(f"there is no tool '{call.name}'. The tools are: {', '.join(offered)}")
        else:
            result = self.tools[call.name].run(call.arguments, self._patience, where)
        return Result(self._within_limit(files.without_secrets(result.text)), result.valid)

    def _within_limit(self, text: str) -> str:
        left_out = len(text) - self._max_chars
        if left_out <= 0:
            return text
        _warn_once(
            f"Tools' outputs over {self._max_chars} characters lose their middle. To keep more, "
            "raise max_tool_chars in env.options."
        )
        start = (self._max_chars + 1) // 2
        return f"{text[:start]}\n[{left_out} characters left out]\n{text[start + left_out :]}"


def _is_only_a_name(schema: dict[str, Any]) -> bool:
    return schema["function"].keys() == {"name"}


def _gathered(output: Any) -> Any:
    """A generator does its work here, where its errors still count as the tool's."""

    async def awaited() -> Any:
        if inspect.isasyncgen(output):
            return [item async for item in output]
        return _gathered(await output)

    if inspect.isasyncgen(output) or inspect.isawaitable(output):
        return awaited()
    return list(output) if isinstance(output, Iterator) else output


def _plain(value: Any) -> Any:
    """What JSON lacks, in a form that depends on neither a hash's seed nor an address."""
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, KeysView | ValuesView | ItemsView | Iterator):
        return list(value)
    if isinstance(value, Set):
        try:
            return sorted(value, key=lambda item: _plain(item) if isinstance(item, Set) else item)
        except TypeError:  # Its items are of several types.
            return sorted(value, key=_as_text)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return _ADDRESS.sub(">", str(value))


def _as_text(output: Any) -> str:
    if isinstance(output, bytes):
        return output.decode(errors="replace")
    if isinstance(output, str):
        return output
    try:
        plain = output if isinstance(output, list | tuple) else _plain(output)
    except ValueError:  # an integer of more digits than Python prints
        return "a number too long to print"
    if isinstance(plain, str):
        return plain
    try:
        return json.dumps(plain, ensure_ascii=False, default=_plain)
    except (TypeError, ValueError):  # keys that JSON lacks, or a cycle
        return _ADDRESS.sub(">", str(output))
