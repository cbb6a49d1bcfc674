"""The `doctor` command: checks and times the devices that are here, on made-up data."""

import dataclasses
import functools
import logging
import platform
from collections.abc import Callable
from typing import Any

import jax

from uniopsd.cluster import hosts
from uniopsd.cluster.devices import start_jax
from uniopsd.cluster.placement import model_spec
from uniopsd.config import Config
from uniopsd.errors import UserError
from uniopsd.model.architecture import read_architecture
from uniopsd.model.hub.description import is_at_hand, read_model_config
from uniopsd.plan.doctor import checks, speeds
from uniopsd.progress import progress
from uniopsd.store.journal import versions
from uniopsd.store.models import StartingModel

logger = logging.getLogger(__name__)

_IN_FLOAT32 = "Run this again with --config.model.dtype=float32, and report both outputs of --json."


def _outcome(name: str, check: Callable[[], checks.Finding], remedy: str) -> dict[str, Any]:
    try:
        with progress(f"Checking {name}"):
            passed, detail = check()
    except Exception as error:  # Whatever goes wrong is the finding, and the other checks go on.
        passed, detail = False, f"{type(error).__name__}: {' '.join(str(error).split())[:400]}"
    status = "skipped" if passed is None else "passed" if passed else "failed"
    outcomes = hosts.gather({"check": name, "status": status, "detail": detail})
    failures = (x | {"remedy": remedy} for x in outcomes if x["status"] == "failed")
    return next(failures, outcomes[0])


def _architecture(config: Config) -> tuple[str, Any]:
    """The config's model, unless its sizes would have to be downloaded."""
    name, default = config.model.name and StartingModel.of(config.model).name, Config().model.name
    if not (name and is_at_hand(name)):
        logger.warning("The sizes of '%s' are not here, so those of %s stand in.", name, default)
        name = default
    return name, read_architecture(read_model_config(name, offline=True))


def examine(config: Config, place: str) -> dict[str, Any]:
    """`place` is where checkpoints would go."""
    software = {"python": platform.python_version(), **versions()}
    try:
        mesh = start_jax(config)
    except UserError as error:
        failure = {"check": "devices", "status": "failed", "detail": "", "remedy": str(error)}
        return {"ok": False, "versions": software, "checks": [failure], "speeds": []}
    device = mesh.devices.flat[0]
    detail = (
        f"{mesh.size} x {device.device_kind} on {jax.process_count()} host(s), {dict(mesh.shape)}"
    )
    found = [{"check": "devices", "status": "passed", "detail": detail}]
    name, architecture = _architecture(config)
    spec = model_spec(config, architecture, mesh)
    xla = "Set model.attention=xla. Then update JAX and the driver, and try again."
    found.append(_outcome("attention kernel", lambda: checks.kernel(spec), xla))
    if found[-1]["status"] == "failed":  # As `train` would.
        spec = dataclasses.replace(spec, attention="xla")
    small = functools.cache(lambda: checks.small_model(config, spec))
    measured: list[dict[str, Any]] = []

    def measure() -> checks.Finding:
        measured.extend(speeds.measure(config, spec))
        return True, f"on {speeds.LAYERS} layers of {name}"

    for check in (
        ("sampler", lambda: checks.sampler(small()), _IN_FLOAT32),
        ("sharded step", lambda: checks.sharding(small()), f"Check the links. {_IN_FLOAT32}"),
        ("checkpoint", lambda: checks.checkpoint(small(), place), "Choose another --workdir."),
        ("speed", measure, "See whether another process uses the devices, or lower batch.tokens."),
    ):
        found.append(_outcome(*check))
    return {
        "ok": all(x["status"] != "failed" for x in found),
        "versions": software | {"backend": device.client.platform_version},
        "settled": {"dtype": spec.dtype, "attention": spec.attention},
        "checks": found,
        "speeds": measured,
    }


def as_text(report: dict[str, Any]) -> str:
    facts = report["versions"] | report.get("settled", {})
    lines = [", ".join(f"{name} {' '.join(value.split())}" for name, value in facts.items()), ""]
    for x in report["checks"]:
        lines.append(f"{x['check']:18}{x['status']:9}{x['detail']}")
        lines += [f"{'':27}{x['remedy']}"] if "remedy" in x else []
    if report["speeds"]:
        lines += ["", f"{'Per device':27}{'Measured':>12}{'Roofline':>12}"]
    for x in report["speeds"]:
        roofline = f"{x['roofline']:12,.0f}" if x["roofline"] else f"{'unknown':>12}"
        lines.append(f"{x['name'] + ', ' + x['unit']:27}{x['measured']:12,.0f}{roofline}")
    return "\n".join(lines)
