"""Reads the text of an optimised XLA program, whose instructions stand in running order."""

import dataclasses
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

_COMPUTATION = re.compile(r"(ENTRY )?%(\S+) \(.*\{$")
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%(\S+) = (.*?) ([a-z][a-z0-9-]*)\(([^)]*)\)(.*)")
_ARRAY = re.compile(r"\b(?:pred|[a-z]+(\d+)\w*)\[([\d,]*)\](\{[^}]*\})?")


class Buffer(NamedTuple):
    sides: tuple[int, ...]
    bytes: int
    on_chip: bool  # in a TPU's own fast memory


@dataclasses.dataclass(eq=False)
class Instruction:
    name: str
    kind: str
    results: list[Buffer]
    operands: list["Instruction"]
    inside: str  # the text between its brackets
    attributes: str
    users: list["Instruction"] = dataclasses.field(default_factory=list)

    @property
    def bytes(self) -> int:
        return sum(x.bytes for x in self.results)

    @property
    def bytes_in_memory(self) -> int:
        return sum(x.bytes for x in self.results if not x.on_chip)

    def find(self, pattern: str) -> str:
        return found[1] if (found := re.search(pattern, self.attributes)) else ""


def _buffers(types: str) -> Iterator[Buffer]:
    for bits, sides, layout in _ARRAY.findall(types):
        shape = tuple(map(int, filter(None, sides.split(","))))
        yield Buffer(shape, math.prod(shape) * int(bits or 8) // 8, "S(" in layout)


class Module:
    def __init__(self, text: str) -> None:
        self.computations: dict[str, list[Instruction]] = {}
        self.entry: list[Instruction] = []
        current, by_name = self.entry, dict[str, Instruction]()
        for line in text.splitlines():
            if header := _COMPUTATION.match(line):
                current = self.computations[header[2]] = self.entry if header[1] else []
            elif parts := _INSTRUCTION.match(line):
                name, types, kind, inside, attributes = parts.groups()
                operands = [by_name[x] for x in re.findall(r"%([^\s,]+)", inside) if x in by_name]
                new = Instruction(name, kind, [*_buffers(types)], operands, inside, attributes)
                current.append(new)
                by_name[name] = new
                for operand in dict.fromkeys(operands):
                    operand.users.append(new)

    def called(self, instruction: Instruction, role: str = "calls") -> list[Instruction]:
        return self.computations.get(instruction.find(rf"\b{role}=%([^\s,]+)"), [])

    def within(self, instruction: Instruction) -> Iterator[Instruction]:
        """The instruction, and all that is fused into it."""
        yield instruction
        role = "to_apply" if instruction.kind.startswith("call") else "calls"
        for inner in self.called(instruction, role):
            yield from self.within(inner)

    def rounds(self, loop: Instruction) -> int | None:
        """How often a loop runs, or None if that depends on data."""
        if known := loop.find(r'known_trip_count":\{"n":"(\d+)'):
            return int(known)
        test = self.called(loop, "condition")[-1]
        if test.kind == "compare" and test.operands[1].kind == "constant":
            return int(test.operands[1].inside)
        return None
