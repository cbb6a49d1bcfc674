"""Chooses the sizes that change no result: slots, the tokens in a pack, and rematerialisation.

They follow from a device's total memory and never from what is free, so a resume chooses alike.
"""

import dataclasses
import functools
from collections.abc import Callable

from uniopsd.cluster import memory
from uniopsd.config import Config
from uniopsd.model.packing import batch_layout
from uniopsd.model.spec import ModelSpec

_FEWEST_TOKENS = 512
# The share of a device's memory that learning may take by our count, where that count has come
# within a few percent of the compiler's, and where it has not.
_SHARE_IF_COUNTED_WELL, _SHARE_IF_NOT = 0.88, 0.6


def _can_keep_activations(config: Config, spec: ModelSpec, device_bytes: int) -> bool:
    """Whether the largest pack's activations leave the device some room."""
    row_tokens = config.rollout.max_prompt_tokens + config.rollout.max_response_tokens
    layout = batch_layout(config, spec, row_tokens + config.teacher.max_prefix_tokens)
    lanes, width = layout.shapes(row_tokens - 1)[-1]
    needed = memory.weight_bytes(spec, training=True) + memory.activation_bytes(spec, lanes * width)
    model = spec.architecture
    is_plain = len(model.pattern) == 1 and model.query_key_norm == "none" and model.norms_inputs
    counted_well = spec.platform == "gpu" and is_plain
    return needed <= device_bytes * (_SHARE_IF_COUNTED_WELL if counted_well else _SHARE_IF_NOT)


def _halved_to_fit(count: int, fewest: int, bytes_of: Callable[[int], int], room: int) -> int:
    while count > fewest and bytes_of(count) > room:
        count //= 2
    return count


def fitted(config: Config, spec: ModelSpec, device_bytes: int) -> ModelSpec:
    """The spec with the sizes that fit a device. What the config sets stands."""
    device_bytes -= config.rollout.lag * memory.lag_bytes(spec)
    # Slots and packs each get half of what the weights leave, since our count leaves much out.
    room = (device_bytes - memory.weight_bytes(spec, training=True)) // 2
    row_tokens = config.rollout.max_prompt_tokens + config.rollout.max_response_tokens
    slot_bytes = memory.slot_bytes(spec, row_tokens)
    slots = _halved_to_fit(spec.backend.slots, 1, lambda count: count * slot_bytes, room)

    remat = config.model.remat == "always"
    if config.model.remat == "auto":
        beside_learning = config.rollout.lag * slots * slot_bytes
        remat = not _can_keep_activations(config, spec, device_bytes - beside_learning)
    spec = dataclasses.replace(spec, remat=remat)
    if spec.platform == "cpu" and config.batch.backend == "auto":
        return spec  # A CPU's sizes follow from the model, for the same bits on any machine.

    tokens = spec.backend.tokens
    if remat:
        kept_bytes = functools.partial(memory.kept_bytes, spec)
        tokens = _halved_to_fit(tokens, _FEWEST_TOKENS, kept_bytes, room)
    backend = dataclasses.replace(spec.backend, tokens=tokens, slots=slots)
    return dataclasses.replace(spec, backend=backend)
