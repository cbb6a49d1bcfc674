"""Lays out a burst: shares each replica's step among rows, their drafts and chunks of prompts."""

import numpy as np

from uniopsd.sampling.decode import Burst, Chunks, Sequences
from uniopsd.sampling.drafts import NO_TOKEN
from uniopsd.sampling.sequence import BySlot
from uniopsd.sampling.shapes import SamplerShapes, StepShape


def empty_sequences(replicas: int, rows: int, text_length: int) -> Sequences:
    """Sequences that have all ended, as NumPy arrays."""
    prompt_length, produced, limit = np.zeros((3, replicas, rows), np.int32)
    text = np.full((replicas, rows, text_length), NO_TOKEN, np.int32)
    return Sequences(text, prompt_length, produced, limit, np.zeros((replicas, rows, 2), np.uint32))


def empty_burst(shapes: SamplerShapes, step: StepShape, block_tables: np.ndarray) -> Burst:
    """A burst with nothing to do, as NumPy arrays."""
    replicas = shapes.spec.replicas
    chunk_slot, chunk_start = np.zeros((2, replicas, shapes.burst), np.int32)
    chunk_tokens = np.full((replicas, shapes.burst, step.chunk), NO_TOKEN, np.int32)
    return Burst(
        slot=np.full((replicas, step.rows), -1, np.int32),
        width=np.full(replicas, 1 + step.drafts, np.int32),
        starting=empty_sequences(replicas, step.rows, shapes.drafted_prompt_tokens),
        chunks=Chunks(chunk_slot, chunk_start, chunk_tokens),
        block_tables=block_tables,
    )


def width_beside_a_chunk(step: StepShape, rows: int) -> int:
    """The tokens for each row while a prompt waits. The later half of the drafts makes way."""
    fitting = (step.tokens - step.chunk) // max(rows, 1)
    least = 1 + (step.drafts + 1) // 2 if step.drafts > 1 else 1
    return min(max(fitting, least), 1 + step.drafts)


def lay_out_burst(
    shapes: SamplerShapes,
    step: StepShape,
    decoding: list[BySlot],
    prefilling: list[BySlot],
    block_tables: np.ndarray,
) -> Burst:
    """The next burst. The prompt tokens that it carries count as cached from here on."""
    burst = empty_burst(shapes, step, block_tables)
    for replica, (rows, prompts) in enumerate(zip(decoding, prefilling, strict=True)):
        _add_rows(burst, replica, rows)
        if prompts:
            width = width_beside_a_chunk(step, len(rows))
            burst.width[replica] = width
            room = min(step.chunk, step.tokens - width * len(rows))
            _add_chunks(burst.chunks, replica, prompts, room)
    return burst


def _add_rows(burst: Burst, replica: int, rows: BySlot) -> None:
    starting = burst.starting
    burst.slot[replica, : len(rows)] = list(rows)
    for row, sequence in enumerate(rows.values()):
        if sequence.tokens or sequence.steps_in_flight:
            continue
        prompt_end = sequence.prompt_ids[-starting.text.shape[-1] :]
        starting.text[replica, row, -len(prompt_end) :] = prompt_end
        starting.prompt_length[replica, row] = len(sequence.prompt_ids)
        starting.limit[replica, row] = sequence.limit
        starting.key[replica, row] = sequence.key


def _add_chunks(chunks: Chunks, replica: int, prompts: BySlot, room: int) -> None:
    """Each step takes the next piece of the oldest prompt."""
    queue = list(prompts.items())
    for step in range(chunks.slot.shape[1]):
        if not queue:
            return
        slot, sequence = queue[0]
        count = min(room, sequence.to_prefill)
        chunks.slot[replica, step] = slot
        chunks.start[replica, step] = sequence.cached
        piece = sequence.prompt_ids[sequence.cached : sequence.cached + count]
        chunks.tokens[replica, step, chunks.tokens.shape[-1] - count :] = piece
        sequence.cached += count
        if not sequence.to_prefill:
            del queue[0]
