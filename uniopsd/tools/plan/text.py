"""`plan`'s account, for people."""

import math
from collections.abc import Iterator
from typing import Any


def _size(count: float) -> str:
    for unit, scale, digits in (("GB", 1e9, 1), ("MB", 1e6, 0), ("kB", 1e3, 0)):
        if count >= scale:
            return f"{count / scale:.{digits}f} {unit}"
    return f"{count} B"


def _steps(steps: dict[str, Any]) -> Iterator[str]:
    yield f"{'Phase':9}{'Step':11}{'Peak':>9}{'Working':>10}  Resident"
    for name, step in steps.items():
        sizes = f"{_size(step['peak_bytes']):>9}{_size(step['working_bytes']):>10}"
        resident = ", ".join(f"{k} {_size(x)}" for k, x in step["resident_bytes"].items())
        yield f"{step['phase']:9}{name:11}{sizes}  {resident}"


def _collectives(steps: dict[str, Any]) -> Iterator[str]:
    yield "Collectives (how many, and the largest array; one in a loop over layers counts once)"
    for name, step in steps.items():
        found = step["collectives"]
        kinds = (
            f"{x['count']} {k} ({_size(x['largest_bytes'])})" for k, x in (found or {}).items()
        )
        otherwise = "unknown: too large to compile" if found is None else "none"
        yield f"  {name:11}{', '.join(kinds) or otherwise}"


def _costs(account: dict[str, Any]) -> Iterator[str]:
    exchanges = ("exchange", "exposed") if math.prod(account["mesh"].values()) > 1 else ()
    headings = f"{'Exchanges':>12}{'Exposed':>12}" if exchanges else ""
    yield f"{'Each call':13}{'Moved':>9}{'Data loops':>12}{headings}"
    for name, step in account["steps"].items():
        if costs := step.get("costs"):
            times = (f"{1000 * costs[f'{x}_seconds']:9.1f} ms" for x in exchanges)
            moved = _size(costs["bytes_moved"])
            yield f"  {name:11}{moved:>9}{costs['data_loops']:12}{''.join(times)}"
    step = account["decode_step"]
    moved, weights, cache = (_size(step[x]) for x in ("bytes_moved", "weight_bytes", "cache_bytes"))
    yield (
        f"A decode step takes {step['tokens']} tokens, with up to {step['drafts']} drafts for each "
        f"of {step['rows']} sequences.\nIt moves {moved} for "
        f"{weights} of weights and {cache} of cache, with "
        f"{step['host_round_trips']:g} round trips to the host."
    )


def _estimate(estimate: dict[str, Any]) -> Iterator[str]:
    phases = ", ".join(f"{phase} {seconds:.1f} s" for phase, seconds in estimate["seconds"].items())
    yield f"Estimate, not a measurement: {estimate['update_seconds']:.1f} s per update ({phases})"
    yield (
        "  at the data sheet's rates, with {turns} turns of {prompt} prompt and {response} "
        "response tokens (see --lengths), in {steps:,} decode steps".format(**estimate)
    )


def _verdict(account: dict[str, Any]) -> Iterator[str]:
    peak, usable = account["peak_bytes"], account["usable_bytes"]
    sizes = f"{_size(peak)} of the {_size(usable)} that a device offers"
    if account["fits"]:
        yield f"Fits: {sizes}, with {1 - peak / usable:.0%} spare."
        return
    yield f"Does not fit: {sizes}."
    for remedy in account["remedies"]:
        flags = "".join(f" --config.{key}={value}" for key, value in remedy["settings"].items())
        yield f"  Fits in {_size(remedy['peak_bytes'])} with --hardware={remedy['hardware']}{flags}"
    if not account["remedies"]:
        yield "  Try a smaller model.name, a lower rollout.max_prompt_tokens or larger devices."


def as_text(account: dict[str, Any]) -> str:
    settled = ", ".join(f"{k} {x}" for k, x in (account["mesh"] | account["settled"]).items())
    models = account["model"]
    if account.get("teacher"):
        models += f", taught by {account['teacher']},"
    title = f"{models} on {account['hardware']} ({settled}). Compiled, not run."
    if account["attention_compiled"] != account["settled"]["attention"]:
        title += "\ncuDNN cannot be compiled without a device, so XLA's attention stands in for it."
    parts = [[title], _steps(account["steps"])]
    if any(step["collectives"] for step in account["steps"].values()):
        parts.append(_collectives(account["steps"]))
    if account["decode_step"]:
        parts.append(_costs(account))
    if account["estimate"]:
        parts.append(_estimate(account["estimate"]))
    return "\n\n".join("\n".join(part) for part in [*parts, _verdict(account)])
