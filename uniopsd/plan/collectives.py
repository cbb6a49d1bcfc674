"""Reads the exchanges between devices out of a compiled program's text."""

import math
import re
from typing import Any

_KINDS = "all-gather", "reduce-scatter", "all-reduce", "all-to-all", "collective-permute"
_INSTRUCTION = re.compile(rf"= ([^\n]*?) ({'|'.join(_KINDS)})(?:-start)?\([^\n]*?channel_id=(\d+)")
_ARRAY = re.compile(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]")


def _largest_array(types: str) -> int:
    return max(
        math.prod(map(int, filter(None, sides.split(",")))) * int(bits or 8) // 8
        for bits, sides in _ARRAY.findall(types)
    )


def collectives(text: str) -> dict[str, dict[str, Any]]:
    """By kind, how many there are and their largest array. One in a loop counts once."""
    # A TPU program repeats an exchange in each of the steps that it overlaps with.
    found: dict[str, dict[str, int]] = {kind: {} for kind in _KINDS}
    for types, kind, channel in _INSTRUCTION.findall(text):
        found[kind][channel] = max(_largest_array(types), found[kind].get(channel, 0))
    return {
        kind: {"count": len(sizes), "largest_bytes": max(sizes.values())}
        for kind, sizes in found.items()
        if sizes
    }
