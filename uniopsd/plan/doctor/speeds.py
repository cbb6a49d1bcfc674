"""Times a few layers of the config's model, beside what the devices' own rates would allow."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from uniopsd.config import Config, freeze
from uniopsd.model.sharding import TENSOR
from uniopsd.model.spec import ModelSpec
from uniopsd.plan.doctor.checks import random_model
from uniopsd.plan.hardware import chip_called
from uniopsd.rollout.request import Request
from uniopsd.rollout.sampler import complete, new_sampler

LAYERS = 2

_VOCAB = 4096  # A real one would outweigh so few layers.
_SLOTS = 16
# A matrix's side, the tokens of a row, the rows of a step for each replica, and the decode steps.
_SIZES = {"cpu": (2048, 128, 4, 16), "other": (8192, 512, 32, 128)}


def _seconds(work: Callable[[], Any], repeats: int) -> float:
    """The fastest of a few runs, after one that compiles."""
    times = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        jax.block_until_ready(work())
        times.append(time.perf_counter() - start)
    return min(times[1:])


def _rates(spec: ModelSpec, side: int) -> tuple[float, float]:
    """One device's operations and bytes a second."""
    device = spec.mesh.local_devices[0]
    x = jnp.ones((side, side), spec.dtype, device=device)
    many = jnp.ones((16, side, side), spec.dtype, device=device)  # more than any cache holds
    multiply, total = jax.jit(jnp.matmul), jax.jit(lambda x: x.sum(0))
    flops = 2 * side**3 / _seconds(lambda: multiply(x, x), 3)
    return flops, (many.nbytes + x.nbytes) / _seconds(lambda: total(many), 3)


def measure(config: Config, spec: ModelSpec) -> list[dict[str, Any]]:
    """The roofline of the two rates is the data sheet's, and that of tokens follows from them."""
    side, row, rows, steps = _SIZES.get(spec.platform, _SIZES["other"])
    flops, bandwidth = _rates(spec, side)
    limits = {"rollout.max_prompt_tokens": row, "rollout.max_response_tokens": steps}
    config = freeze(config, limits | {"teacher.max_prefix_tokens": 8, "rollout.slots": _SLOTS})
    model = random_model(config, spec, layers=LAYERS, vocab=_VOCAB)
    sizes, tensor = model.policy.spec.architecture, spec.mesh.shape[TENSOR]
    itemsize = jnp.dtype(spec.dtype).itemsize

    prompts = model.rows(_SLOTS * spec.replicas // jax.process_count(), 1)
    sampler = new_sampler(model.policy, model.weights, len(prompts), 1.0)
    decoding = _seconds(lambda: complete(sampler, [Request(x, [], steps) for x in prompts]), 2)
    least = max(sizes.parameters * itemsize / bandwidth, _SLOTS * sizes.forward_flops(1, 1) / flops)
    del sampler

    batch = model.rows(rows * spec.replicas, row)
    training = _seconds(lambda: model.gradient(batch, row // 4), 1)
    needed = (3 + spec.remat) * sizes.forward_flops(row, row // 4) / row

    chip = chip_called(spec.mesh.local_devices[0].device_kind)
    figures = (
        ("Matrix rate", "GFLOP/s", flops / 1e9, chip.flops * (itemsize == 2) / 1e9),
        ("Bandwidth", "GB/s", bandwidth / 1e9, chip.bandwidth / 1e9),
        ("Decoding", "tokens/s", _SLOTS * steps / decoding / tensor, _SLOTS / least),
        ("Training", "tokens/s", rows * row / training / tensor, flops / needed),
    )
    return [
        {"name": name, "unit": unit, "measured": measured, "roofline": roofline or None}
        for name, unit, measured, roofline in figures
    ]
