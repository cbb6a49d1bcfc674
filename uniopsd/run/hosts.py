"""Several hosts: joining them, and keeping them in step when one of them fails."""

import json
import zlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from uniopsd.config import MeshConfig
from uniopsd.errors import UserError
from uniopsd.run.stopping import Stopped


def join(config: MeshConfig) -> None:
    """Connects to the other hosts, if there are any. This must precede all other use of JAX."""
    if not (config.distributed or config.coordinator) or jax.distributed.is_initialized():
        return
    jax.config.update("jax_enable_preemption_service", False)  # It would swallow SIGTERM.
    by_hand: dict[str, Any] = {
        "coordinator_address": config.coordinator,
        "coordinator_bind_address": config.coordinator,
        "num_processes": config.hosts,
        "process_id": config.host,
        "cluster_detection_method": "deactivate",
    }
    try:
        jax.distributed.initialize(
            heartbeat_timeout_seconds=config.timeout, **(by_hand if config.coordinator else {})
        )
    except (ValueError, RuntimeError) as error:
        raise UserError(
            f"Cannot join the other hosts: {error} Outside Slurm and TPU pods, set "
            "mesh.coordinator, mesh.hosts and mesh.host."
        ) from None


def is_leader() -> bool:
    """Whether this is the host that writes the run's folder."""
    return jax.process_index() == 0


def gather(value: Any) -> list[Any]:
    """Every host's JSON `value`, on every host."""
    if jax.process_count() == 1:
        return [value]
    data = np.frombuffer(zlib.compress(json.dumps(value).encode(), 1), np.uint8)
    sizes = multihost_utils.process_allgather(np.int32(len(data)))
    padded = np.pad(data, (0, (1 << int(sizes.max()).bit_length()) - len(data)))
    parts = zip(multihost_utils.process_allgather(padded), sizes, strict=True)
    return [json.loads(zlib.decompress(part[:size].tobytes())) for part, size in parts]


def together(work: Callable[[], Any]) -> list[Any]:
    """Every host's result of `work`. If one of them stops or is refused, all of them are."""
    if jax.process_count() == 1:
        return [work()]
    try:
        outcome = {"result": work()}
    except UserError as error:
        outcome = {"error": str(error), "stopped": isinstance(error, Stopped)}
    outcomes = gather(outcome)
    for host, outcome in enumerate(outcomes):
        if "error" in outcome:
            raise (Stopped if outcome["stopped"] else UserError)(f"Host {host}: {outcome['error']}")
    return [outcome["result"] for outcome in outcomes]


def on_leader(work: Callable[[], Any]) -> Any:
    """The result of `work`, done by the leader alone, on every host."""
    return together(work if is_leader() else lambda: None)[0]
