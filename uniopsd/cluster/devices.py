"""Starts JAX, joins the other hosts and makes the mesh."""

import functools
import importlib.util
import os
from typing import Any

import jax
from jax.sharding import Mesh

from uniopsd import progress
from uniopsd.cluster import hosts, memory
from uniopsd.cluster.cpu import allocator
from uniopsd.config import Config
from uniopsd.files import cache_dir
from uniopsd.model.sharding import make_mesh

_COMPILE_EVENT = "/jax/core/compile/backend_compile_duration"
_PLUGINS = "jax_plugins", "libtpu"


@functools.cache
def _show_compilation() -> None:
    def listener(act: Any) -> Any:
        def listen(event: str, value: float, fun_name: str = "", **_: Any) -> None:
            if event == _COMPILE_EVENT:
                act(f"Compiling {fun_name.removeprefix('jit(').removesuffix(')')}")

        return listen

    jax.monitoring.register_scalar_listener(listener(progress.begin))
    jax.monitoring.register_event_duration_secs_listener(listener(progress.end))


def start_jax(config: Config) -> Mesh:
    """Sets JAX up, joins the other hosts and returns the mesh."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_MEM_FRACTION", str(memory.GPU_SHARE))
    # This must precede JAX's threads, so it cannot ask JAX whether the buffers are the host's.
    if jax.config.values["jax_platforms"] == "cpu" or not any(
        map(importlib.util.find_spec, _PLUGINS)
    ):
        allocator.reuse_freed_memory()
    if not jax.config.values["jax_compilation_cache_dir"]:
        jax.config.update("jax_compilation_cache_dir", str(cache_dir() / "compiled"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    hosts.join(config.mesh)
    _show_compilation()
    if not hosts.is_leader():
        progress.hide()
    return make_mesh(config.mesh.fsdp, config.mesh.tensor)
