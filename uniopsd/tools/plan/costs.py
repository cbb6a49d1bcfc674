"""What one run of a compiled program costs beyond its arithmetic, at a data sheet's rates."""

import dataclasses
import math
import re
from typing import Any

from uniopsd.tools.plan.hardware import Hardware
from uniopsd.tools.plan.hlo import Instruction, Module

_EXCHANGES = "all-gather", "reduce-scatter", "all-reduce", "all-to-all", "collective-permute"
_FREE = "parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"
_VIEWS = "bitcast", "reshape", "transpose", "convert", "copy"  # within a fusion
_PARTIAL = "slice", "dynamic-slice", "gather"
_IN_PLACE = "scatter", "dynamic-update-slice"


@dataclasses.dataclass
class Costs:
    """Of one device. A loop whose length depends on data counts as one round."""

    bytes_moved: int = 0  # to and from the device's memory
    flops: float = 0
    data_loops: int = 0  # loops and branches that depend on data: a GPU asks the host about each
    exchange_seconds: float = 0
    exposed_seconds: float = 0  # the part of the exchanges that no arithmetic hides

    def add(self, other: "Costs", times: int) -> None:
        for name, value in vars(other).items():
            setattr(self, name, getattr(self, name) + times * value)


def _exchange(module: Module, instruction: Instruction) -> Instruction | None:
    """The exchange that begins here. A TPU repeats it in each step that it overlaps with."""
    if "-done" in instruction.kind or "collective-done" in instruction.name:
        return None
    if "calls=%async_collective_fusion" in instruction.attributes:
        return None
    for inner in module.within(instruction):
        if inner.kind.removesuffix("-start") in _EXCHANGES:
            return inner
    return None


def _blocks(instruction: Instruction) -> bool:
    """Whether the device waits for the exchange that begins here."""
    starts = instruction.kind.endswith("-start") or "collective-start" in instruction.name
    return not starts or '"is_sync":true' in instruction.attributes


def _read(module: Module, user: Instruction, index: int) -> tuple[int, bool]:
    """The bytes of an operand that are read, and whether it is updated in place."""
    whole = user.operands[index].bytes
    if index == 0 and user.kind in _PARTIAL + _IN_PLACE:
        return (user.bytes, False) if user.kind in _PARTIAL else (0, True)
    parameters = [inner for inner in module.called(user) if inner.kind == "parameter"]
    views = [parameter for parameter in parameters if parameter.inside == str(index)]
    if not views:
        return whole, False
    reads = []
    for view in views:  # The list grows with the views of each view.
        views += [inner for inner in view.users if inner.kind in _VIEWS and inner.users]
        readers = [inner for inner in view.users if inner not in views]
        reads += [_read(module, reader, reader.operands.index(view)) for reader in readers]
    return min(sum(count for count, _ in reads), whole), any(in_place for _, in_place in reads)


def _traffic(module: Module, instruction: Instruction) -> int:
    """The bytes that an instruction moves to and from the device's memory."""
    kind = instruction.kind
    target = instruction.find(r'custom_call_target="(\w+)')
    if kind in _FREE or kind.endswith("-done") or target in ("AllocateBuffer", "ConcatBitcast"):
        return 0
    if kind in ("copy-start", "slice-start"):  # between a TPU's two memories
        return min(result.bytes for result in instruction.results[:2])
    total = instruction.bytes_in_memory
    for index, operand in enumerate(instruction.operands):
        if operand.bytes_in_memory:
            read, in_place = _read(module, instruction, index)
            total += read - operand.bytes * in_place
    return max(total, 0)


def _flops(product: Instruction) -> float:
    summed = product.find(r'lhs_contracting_dim\w*"?[=:][{\[]([^}\]]*)')
    if not (summed or product.kind == "convolution") or product.kind == "fusion":
        return 0
    x, y, result = (item.results[0].sides for item in (*product.operands[:2], product))
    if not summed:  # The three sizes of a plain product are mk, kn and mn.
        return 2 * math.sqrt(math.prod(x) * math.prod(y) * math.prod(result))
    return 2 * math.prod(result) * math.prod(x[int(i)] for i in re.findall(r"\d+", summed))


def _sent(exchange: Instruction, within: Instruction) -> int:
    """The bytes that an exchange sends over the links."""
    given = sum(operand.bytes for operand in exchange.operands)
    if exchange.kind.startswith("all-gather"):
        return exchange.bytes - given * exchange.kind.endswith("-start")
    both_ways = exchange.kind.startswith("all-reduce") and not within.find("(%all-reduce-scatter)")
    return 2 * given if both_ways else given


def _schedule(module: Module, instructions: list[Instruction], hardware: Hardware) -> Costs:
    """Follows the clock of a device that computes while its links carry one exchange at a time."""
    chip = hardware.chip
    costs = Costs()
    clock = links_free = 0.0
    arrivals: dict[str, float] = {}
    for step in instructions:
        start = step.operands[0].name if step.kind.endswith("-done") else step.name
        awaited = arrivals.pop(start.replace("collective-done", "collective-start"), 0.0)
        if step.kind == "while":
            inner = _schedule(module, module.called(step, "body"), hardware)
            rounds = module.rounds(step)
            costs.add(inner, rounds or 1)
            costs.data_loops += rounds is None
            clock += (rounds or 1) * inner.flops / chip.flops
        elif step.kind == "conditional":
            costs.data_loops += 1
        elif exchange := _exchange(module, step):
            seconds = _sent(exchange, step) * (1 - 1 / hardware.count) / chip.link
            costs.exchange_seconds += seconds
            links_free = arrivals[step.name] = max(links_free, clock) + seconds
            awaited = arrivals.pop(step.name) if _blocks(step) else 0.0
        elif not awaited:
            moved = _traffic(module, step)
            flops = sum(map(_flops, module.within(step)))
            costs.add(Costs(moved, flops), 1)
            clock += max(moved / chip.bandwidth, flops / chip.flops)
        costs.exposed_seconds += max(awaited - clock, 0)
        clock = max(clock, awaited)
    return costs


def costs_of(module: Module, hardware: Hardware) -> Costs:
    return _schedule(module, module.entry, hardware)


def collectives(module: Module) -> dict[str, dict[str, Any]]:
    """By kind: how many there are, how many block, and their largest array. Loops count once."""
    found: dict[str, dict[str, Any]] = {}
    bodies = [module.entry]
    for step in (step for body in bodies for step in body):
        if step.kind == "while":
            bodies.append(module.called(step, "body"))
        if exchange := _exchange(module, step):
            empty = {"count": 0, "synchronous": 0, "largest_bytes": 0}
            entry = found.setdefault(exchange.kind.removesuffix("-start"), empty)
            arrays = (
                array.bytes for item in (exchange, *exchange.operands) for array in item.results
            )
            entry["count"] += 1
            entry["synchronous"] += _blocks(step)
            entry["largest_bytes"] = max(entry["largest_bytes"], *arrays)
    return found
