"""Several hosts: joining them, and keeping them in step when one of them fails."""

import atexit
import contextlib
import functools
import json
import os
import zlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

from uniopsd.cluster import slurm
from uniopsd.config import MeshConfig
from uniopsd.errors import UserError

Result = TypeVar("Result")


class OutOfStep(UserError):
    """A fault that the other hosts cannot be told of, because they wait somewhere else."""


def _first_hosts_address() -> str | None:
    """As `jax.distributed.initialize` would find it, which has no public way to tell."""
    from jax._src.clusters import ClusterEnv

    given = os.environ.get("JAX_COORDINATOR_ADDRESS")
    address, *_ = ClusterEnv.auto_detect_unset_distributed_params(
        given, None, None, None, None, 300
    )
    return address


def join(config: MeshConfig) -> None:
    """Connects to the other hosts, if there are any. This must precede all other use of JAX."""
    if not (config.distributed or config.coordinator) or jax.distributed.is_initialized():
        return
    if config.coordinator and not config.coordinator.rpartition(":")[2].isdecimal():
        raise UserError(f"mesh.coordinator must be address:port, not '{config.coordinator}'.")
    if config.coordinator and config.host >= config.hosts:
        raise UserError(f"mesh.host counts from 0, so it must be below mesh.hosts={config.hosts}.")
    jax.config.update("jax_enable_preemption_service", False)  # It would swallow SIGTERM.
    cluster: dict[str, Any]
    if config.coordinator:
        cluster = {
            "coordinator_address": config.coordinator,
            "coordinator_bind_address": config.coordinator,
            "num_processes": config.hosts,
            "process_id": config.host,
            "cluster_detection_method": "deactivate",
        }
    else:  # JAX finds the rest in what Slurm or a TPU pod tells it.
        address = _first_hosts_address()
        cluster = {
            "coordinator_address": address,
            # Left to itself, JAX listens on every address of the machine.
            "coordinator_bind_address": os.environ.get("JAX_COORDINATOR_BIND_ADDRESS", address),
            "local_device_ids": slurm.local_gpus(os.environ),
        }
    try:
        jax.distributed.initialize(
            heartbeat_timeout_seconds=config.timeout,
            shutdown_timeout_seconds=config.timeout,
            **cluster,
        )
    except (ValueError, RuntimeError) as error:
        raise UserError(
            f"Cannot join the other hosts: {error} Outside Slurm and TPU pods, set "
            "mesh.coordinator, mesh.hosts and mesh.host."
        ) from None


@contextlib.contextmanager
def leaving_on_failure() -> Iterator[None]:
    """Has a host that fails alone exit at once, and not wait for others that wait for it."""
    try:
        yield
    except BaseException as error:
        agreed = isinstance(error, UserError) and not isinstance(error, OutOfStep)
        if agreed or not jax.distributed.is_initialized():
            raise
        atexit.register(os._exit, 1)  # It runs before JAX's shutdown, which is a barrier.
        if "gloo" in str(error).lower() or "nccl" in str(error).lower():
            raise OutOfStep(
                f"Lost contact with another host ({str(error)[:200]}). Run the same command on all "
                "hosts to go on from the last checkpoint."
            ) from None
        raise


def is_leader() -> bool:
    """Whether this is the host that writes the run's folder."""
    return jax.process_index() == 0


def gather(value: Any) -> list[Any]:
    """Every host's JSON `value`, on every host."""
    if jax.process_count() == 1:
        return [value]
    data = np.frombuffer(zlib.compress(json.dumps(value).encode(), 1), np.uint8)
    sizes = multihost_utils.process_allgather(np.int32(len(data)))
    length = 1 << int(sizes.max()).bit_length()  # A power of two, so that few shapes compile.
    padded = np.pad(data, (0, length - len(data)))
    parts = zip(multihost_utils.process_allgather(padded), sizes, strict=True)
    return [json.loads(zlib.decompress(part[:size].tobytes())) for part, size in parts]


def together(work: Callable[[], Any]) -> list[Any]:
    """Every host's result of `work`. If one of them stops or is refused, all of them are."""
    if jax.process_count() == 1:
        return [work()]
    try:
        outcome = {"result": work()}
    except UserError as error:
        outcome = {"error": str(error), "kind": type(error).__name__}
    outcomes = gather(outcome)
    for host, outcome in enumerate(outcomes):
        if "error" in outcome:
            kinds = {kind.__name__: kind for kind in UserError.__subclasses__()}
            raise kinds.get(outcome["kind"], UserError)(f"Host {host}: {outcome['error']}")
    return [outcome["result"] for outcome in outcomes]


def on_each(work: Callable[[], Result]) -> Result:
    """This host's own result of `work`, once no host has been refused."""
    results: list[Result] = []
    together(lambda: results.append(work()))
    return results[0]


def on_leader(work: Callable[[], Any]) -> Any:
    """The result of `work`, done by the leader alone, on every host."""
    return together(work if is_leader() else lambda: None)[0]


def leader_only(method: Callable[..., Result]) -> Callable[..., Result]:
    """A function that the leader alone runs, and whose JSON result every host gets."""

    @functools.wraps(method)
    def shared(*arguments: Any) -> Any:
        return on_leader(lambda: method(*arguments))

    return shared


def check_agreement(mine: dict[str, Any]) -> None:
    """Refuses hosts whose values differ: they would wait for each other in different places."""
    first, *others = gather(mine)
    for host, theirs in enumerate(others, 1):
        if keys := [key for key in first if first[key] != theirs.get(key)]:
            raise UserError(
                f"Host {host} differs from host 0 in {', '.join(keys)}. Give every host the same "
                "command and data."
            )
