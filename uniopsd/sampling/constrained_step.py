"""A constrained step: each sequence reads its last choice and all that it forced."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from uniopsd.model.cache_contract import AttentionShape, StepTokens
from uniopsd.model.decoder import Decoder
from uniopsd.model.kv_cache import BlockTables
from uniopsd.model.packing import Options
from uniopsd.model.scoring import option_logits
from uniopsd.model.spec import ModelSpec
from uniopsd.records import Weights
from uniopsd.sampling.decode import Caches, forward
from uniopsd.sampling.sequence import BySlot, TokenSequence
from uniopsd.sampling.shapes import power_of_two

_FEWEST_READ, _MOST_READ = 8, 512  # tokens per replica
_SHORTEST_RUN = 16
_OPTIONS_PER_TOKEN = 32  # Room for options costs little, and more of it means fewer shapes.

Entries = list[tuple[int, ...]]


class Chooser(NamedTuple):
    """A sequence that has read all its tokens, and where the logits of its options are."""

    sequence: TokenSequence
    replica: int
    options: slice


class ConstrainedStep(NamedTuple):
    tokens: StepTokens
    options: Options
    choosers: list[Chooser]
    run: int  # no sequence reads more tokens


def _columns(by_replica: Sequence[Entries], width: int, padding: tuple[int, ...]) -> np.ndarray:
    """The entries as an array of [field, replica, entry]."""
    table = np.full((len(by_replica), width, len(padding)), padding, np.int32)
    for row, entries in zip(table, by_replica, strict=True):
        row[: len(entries)] = np.reshape(entries, (-1, len(padding)))
    return np.moveaxis(table, -1, 0)


def lay_out_constrained_step(running: list[BySlot], coarse: bool) -> ConstrainedStep:
    """The next step, whose tokens then count as cached. `coarse` skips every second width."""
    tokens: list[Entries] = [[] for _ in running]  # token, slot and length
    options: list[Entries] = [[] for _ in running]  # token, and the index of the token before it
    choosers = []
    run = _SHORTEST_RUN
    for replica, sequences in enumerate(running):
        read, allowed = tokens[replica], options[replica]
        for slot, sequence in sequences.items():
            unread = sequence.ids[sequence.cached :].tolist()
            fitting = unread[: _MOST_READ - len(read)]
            for token in fitting:
                sequence.cached += 1
                read.append((token, slot, sequence.cached))
            run = max(run, len(fitting))
            if len(fitting) == len(unread):
                start = len(allowed)
                allowed += [(token, len(read) - 1) for token in sequence.trie or ()]
                choosers.append(Chooser(sequence, replica, slice(start, len(allowed))))

    width = power_of_two(max(_FEWEST_READ, *map(len, tokens)))
    if coarse and width.bit_length() % 2:
        width *= 2
    option_room = power_of_two(max(_OPTIONS_PER_TOKEN * width, *map(len, options)))
    token, slot, length = _columns(tokens, width, (0, 0, 0))
    return ConstrainedStep(
        StepTokens(token, slot, length, in_chunk=np.zeros(token.shape, bool)),
        Options(*_columns(options, option_room, (0, -1))),
        choosers,
        power_of_two(run),
    )


@functools.partial(jax.jit, static_argnums=(0, 1), donate_argnums=3)
def decode_choices(
    spec: ModelSpec,
    shape: AttentionShape,
    snapshot: Weights,
    caches: Caches,
    tokens: StepTokens,
    options: Options,
    tables: BlockTables,
) -> tuple[Caches, Float[Array, "replica option"]]:
    """Reads runs of tokens, and gives the logits of what may follow each."""
    decoder = Decoder(spec, snapshot)
    hidden, caches = forward(decoder, caches, tokens, tables, shape)
    return caches, option_logits(spec, hidden, decoder.head, options)
