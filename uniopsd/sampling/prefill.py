"""Packed prefill: a pass of its own for many prompts, in which shared prefixes are computed once.

It recalls what any slot holds already, computes the fresh tokens, and stores the prompts' blocks.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from uniopsd.model.decoder import Decoder
from uniopsd.model.kinds.kind import Recurrent, RecurrentInputs
from uniopsd.model.kv_cache import PACKED, Packed, PerToken
from uniopsd.model.mixer import packed_attention
from uniopsd.model.packing import Batch, Pack, pack_rows
from uniopsd.model.primitives import Heads, placed
from uniopsd.model.recurrence import prefill_recurrence
from uniopsd.model.recurrent_state import RecurrentState, store_states
from uniopsd.model.sharding import constrain
from uniopsd.model.spec import ModelSpec
from uniopsd.records import Weights
from uniopsd.sampling.block_manager import BlockManager
from uniopsd.sampling.prefix_cache import PrefixCache, Slot
from uniopsd.sampling.sequence import TokenSequence
from uniopsd.sampling.shapes import SamplerShapes

PerSlot = Int[Array, "replica slot"]


class PrefillPass(NamedTuple):
    """How a pack gets into the cache. A replica's tokens are numbered lane after lane."""

    pack: Pack
    held_blocks: np.ndarray  # [replica, token]: where the cache holds a token, if it does
    held_offsets: np.ndarray
    fresh: np.ndarray  # [replica, count]: the tokens that it lacks, then one beyond the last
    blocks: np.ndarray  # [replica, block]: the blocks to fill, then -1
    sources: np.ndarray  # [replica, block, offset]: the tokens to fill them with
    last_tokens: np.ndarray  # [replica, slot]: where the slot's row ends, or -1 if it has none


def prefill_passes(
    shapes: SamplerShapes,
    sequences: dict[Slot, TokenSequence],
    prefixes: PrefixCache,
    blocks: BlockManager,
) -> Iterator[PrefillPass]:
    """The passes that prefill `sequences`. Each counts as done once it is yielded."""
    slots = list(sequences)
    prompts = [sequence.ids for sequence in sequences.values()]
    no_responses = [np.zeros(0, np.int32)] * len(prompts)
    replica_of = [slot.replica for slot in slots]
    layout, replicas = shapes.prefill_layout, shapes.spec.replicas
    for batch in pack_rows(prompts, no_responses, layout, replicas, replica_of):
        rows = [(slots[place.row], sequences[slots[place.row]]) for place in batch.places]
        prefill_pass = _lay_out(shapes, batch, rows, prefixes, blocks)
        for slot, sequence in rows:
            sequence.cached = sequence.length - 1
            prefixes.hold(slot, sequence.ids[:-1])
        yield prefill_pass


def _lay_out(
    shapes: SamplerShapes,
    batch: Batch,
    rows: list[tuple[Slot, TokenSequence]],
    prefixes: PrefixCache,
    manager: BlockManager,
) -> PrefillPass:
    replicas, size = shapes.spec.replicas, manager.block_size
    width = batch.pack.tokens.shape[1]
    tokens = batch.pack.tokens.size // replicas
    held_blocks, held_offsets = np.zeros((2, replicas, tokens), np.int32)
    missing = np.zeros((replicas, tokens), bool)
    blocks = np.full((replicas, manager.pool_size), -1, np.int32)
    sources = np.zeros((replicas, manager.pool_size, size), np.int32)
    last_tokens = np.full((replicas, shapes.slots), -1, np.int32)
    filled = [0] * replicas

    for place, (slot, sequence) in zip(batch.places, rows, strict=True):
        replica = slot.replica
        path = place.lane * width % tokens + place.path
        last_tokens[slot] = path[-1]

        matches = prefixes.matches(sequence.ids[:-1])[replica]
        held = matches.max()
        indices, offsets = np.divmod(np.arange(held), size)
        held_blocks[replica, path[:held]] = manager.tables[replica, matches.argmax(), indices]
        held_offsets[replica, path[:held]] = offsets
        missing[replica, path[held:]] = True

        for index in range(sequence.cached // size, -(-len(path) // size)):
            part = path[index * size : (index + 1) * size]
            blocks[replica, filled[replica]] = manager.tables[slot][index]
            sources[replica, filled[replica], : len(part)] = part
            filled[replica] += 1

    room = min(shapes.prefill_room(int(missing.sum(1).max())), tokens)
    fresh = np.full((replicas, room), tokens, np.int32)
    for replica in range(replicas):
        own = np.flatnonzero(missing[replica])
        fresh[replica, : len(own)] = own
    return PrefillPass(batch.pack, held_blocks, held_offsets, fresh, blocks, sources, last_tokens)


class Prefilled(NamedTuple):
    """What a pass fills in."""

    packed: Packed
    recurrent: RecurrentState | None  # of all slots; None where all layers attend


_take = jax.vmap(lambda whole, index: whole.at[index].get(mode="clip"))
_place = jax.vmap(placed)


@dataclasses.dataclass(frozen=True)
class _PrefillMixer:
    """A `Mixer` for a pack's fresh tokens, which it puts back in their lanes."""

    spec: ModelSpec
    pack: Pack
    fresh: PerToken
    last_tokens: PerSlot

    def of_fresh(self, in_lanes: Array) -> Array:
        return _take(in_lanes.reshape(len(self.fresh), -1, *in_lanes.shape[2:]), self.fresh)

    def _among_zeros(self, of_fresh: Array) -> Array:
        replicas = len(self.fresh)
        shape = replicas, self.pack.tokens.size // replicas, *of_fresh.shape[2:]
        return _place(jnp.zeros(shape, of_fresh.dtype), self.fresh, of_fresh)

    def _in_lanes(self, per_token: Array) -> Array:
        return per_token.reshape(*self.pack.tokens.shape, *per_token.shape[2:])

    def attend(
        self, filled: Prefilled, layer: Any, q: Heads, k: Heads, v: Heads, window: int = 0
    ) -> tuple[Prefilled, Heads]:
        keys, values = filled.packed
        q = self._among_zeros(q)
        k = _place(keys[layer], self.fresh, k)
        v = _place(values[layer], self.fresh, v)
        attended = packed_attention(
            self.spec, self._in_lanes(q), self._in_lanes(k), self._in_lanes(v), self.pack, window
        )
        packed = keys.at[layer].set(k), values.at[layer].set(v)
        return filled._replace(packed=packed), self.of_fresh(attended)

    def recur(
        self, filled: Prefilled, layer: Any, kind: Recurrent, inputs: RecurrentInputs
    ) -> tuple[Prefilled, Heads]:
        """A recurrent model recalls no prefix, so all of its prompts' tokens are fresh."""
        assert filled.recurrent is not None
        inputs = inputs.map_tokens(lambda array: self._in_lanes(self._among_zeros(array)))
        outputs, states = prefill_recurrence(self.spec, kind, inputs, self.pack, self.last_tokens)
        recurrent = store_states(filled.recurrent, layer, states, self.last_tokens >= 0)
        return filled._replace(recurrent=recurrent), self.of_fresh(outputs)


@functools.partial(jax.jit, static_argnums=0, donate_argnums=2)
def prefill(
    spec: ModelSpec,
    snapshot: Weights,
    filled: Prefilled,
    pack: Pack,
    fresh: PerToken,
    last_tokens: PerSlot,
) -> Prefilled:
    """Completes a pack's keys and values, and sets its slots' recurrent states.

    Only the tokens at `fresh` go through the model.
    """
    mixer = _PrefillMixer(spec, pack, fresh, last_tokens)
    decoder = Decoder(spec, snapshot)
    _, filled = decoder(mixer.of_fresh(pack.tokens), mixer.of_fresh(pack.positions), mixer, filled)
    return filled._replace(packed=constrain(filled.packed, spec.mesh, PACKED))
