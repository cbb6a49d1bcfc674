"""The decode program: a burst of steps, each of which checks drafts and carries a prompt's chunk.

A step samples after a sequence's newest token and after each of its drafts. A draft is accepted if
it is the token that was sampled before it. Noise depends on the position alone, so the accepted
tokens are exactly those that steps without drafts would give.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, UInt32

from uniopsd.model.attention import MASKED
from uniopsd.model.cache_contract import AnyArray, AttentionShape, KVCache, StepTokens
from uniopsd.model.decoder import Decoder
from uniopsd.model.kinds.kind import Recurrent, RecurrentInputs
from uniopsd.model.kv_cache import BlockTables, extend_and_attend
from uniopsd.model.primitives import Heads, Hidden, placed
from uniopsd.model.recurrent_state import RecurrentState, extend_and_recur
from uniopsd.model.scoring import logits
from uniopsd.model.sharding import LANES, constrain
from uniopsd.model.spec import ModelSpec
from uniopsd.records import Weights
from uniopsd.sampling.bundle import Bundle
from uniopsd.sampling.drafts import NO_TOKEN, propose
from uniopsd.sampling.draw import draw, lowest_kept
from uniopsd.sampling.shapes import StepShape

PerRow = Int[AnyArray, "... row"]


class Caches(NamedTuple):
    """What the layers keep of the sequences in the slots."""

    kv: KVCache
    recurrent: RecurrentState | None  # None where all layers attend


class Sequences(NamedTuple):
    """Where sequences stand. This stays on the devices, so a burst need not wait for the last."""

    text: Int[
        AnyArray, "... row position"
    ]  # the prompt's end, and from a fixed column the response
    prompt_length: PerRow
    produced: PerRow
    limit: PerRow  # A sequence has ended once it has produced so many.
    key: UInt32[AnyArray, "... row 2"]


class Chunks(NamedTuple):
    """The piece of a prompt that each step carries."""

    slot: Int[AnyArray, "... step"]
    start: Int[AnyArray, "... step"]  # the position of its first token
    tokens: Int[AnyArray, "... step token"]  # NO_TOKEN as padding, and then the piece


class Burst(NamedTuple):
    """What the scheduler decides for a burst. Every array has the replica first."""

    slot: PerRow  # -1 for an idle row
    width: Int[AnyArray, "..."]  # the tokens that a row gets in a step: its newest, and its drafts
    starting: Sequences  # those that join, with their prompts' ends alone; else a limit of 0
    chunks: Chunks
    block_tables: Int[AnyArray, "... slot index"]


class Sampled(NamedTuple):
    tokens: Int[AnyArray, "... row step draft"]  # NO_TOKEN for what was not accepted
    logprobs: Float[AnyArray, "... row step draft"]


class DecodeSettings(NamedTuple):
    """What the program is compiled for."""

    shape: StepShape
    steps: int
    end_tokens: tuple[int, ...]
    top_k: int = 0
    top_p: float = 1.0


@dataclasses.dataclass(frozen=True)
class _StepMixer:
    """A `Mixer` for a step's tokens, which go on with the sequences in their slots."""

    spec: ModelSpec
    tokens: StepTokens
    tables: BlockTables
    shape: AttentionShape

    def attend(
        self, caches: Caches, layer: Any, q: Heads, k: Heads, v: Heads, window: int = 0
    ) -> tuple[Caches, Heads]:
        shape = self.shape._replace(window=window)
        kv, attended = extend_and_attend(
            self.spec, caches.kv, layer, (q, k, v), self.tokens, self.tables, shape
        )
        return caches._replace(kv=kv), attended

    def recur(
        self, caches: Caches, layer: Any, kind: Recurrent, inputs: RecurrentInputs
    ) -> tuple[Caches, Heads]:
        assert caches.recurrent is not None
        recurrent, outputs = extend_and_recur(
            self.spec, caches.recurrent, layer, kind, inputs, self.tokens, self.shape
        )
        return caches._replace(recurrent=recurrent), outputs


def forward(
    decoder: Decoder, caches: Caches, tokens: StepTokens, tables: BlockTables, shape: AttentionShape
) -> tuple[Hidden, Caches]:
    """The hidden states of a step's tokens, and the caches once they hold those tokens."""
    mixer = _StepMixer(decoder.spec, tokens, tables, shape)
    return decoder(tokens.token, jnp.maximum(tokens.length - 1, 0), mixer, caches)


def _in_rows(by_slot: Sequences, burst: Burst) -> Sequences:
    """The burst's rows: those that start, and the rest as earlier bursts left them."""
    rows = jax.tree.map(lambda array: array[burst.slot], by_slot)
    new = burst.starting
    starts = new.limit > 0
    return Sequences(
        text=jnp.where(
            starts[:, None], rows.text.at[:, : new.text.shape[1]].set(new.text), rows.text
        ),
        prompt_length=jnp.where(starts, new.prompt_length, rows.prompt_length),
        produced=jnp.where(starts, 0, rows.produced),
        limit=jnp.where(starts, new.limit, jnp.where(burst.slot >= 0, rows.limit, 0)),
        key=jnp.where(starts[:, None], new.key, rows.key),
    )


def _in_slots(by_slot: Sequences, rows: Sequences, burst: Burst) -> Sequences:
    slot = jnp.where(burst.slot >= 0, burst.slot, len(by_slot.limit))
    return jax.tree.map(lambda old, new: placed(old, slot, new), by_slot, rows)


def _text_length(rows: Sequences, burst: Burst) -> PerRow:
    return burst.starting.text.shape[-1] + rows.produced


def _guess(shape: StepShape, rows: Sequences, burst: Burst, corpus: Array) -> Array:
    """[row, 1 + drafts]: each row's newest token, and its drafts."""
    length = _text_length(rows, burst)
    newest = jnp.take_along_axis(rows.text, length[:, None] - 1, axis=1)
    if not shape.drafts:
        return newest
    drafts = jax.vmap(propose, (0, 0, None, None))(rows.text, length, corpus, shape.drafts)
    return jnp.concatenate([newest, drafts], axis=1)


def _lay_out(
    shape: StepShape, rows: Sequences, burst: Burst, guesses: Array, step: Array
) -> tuple[StepTokens, Array, Array]:
    """A step's tokens, row after row and then the chunk, and each one's key and draw number."""
    row, offset = jnp.divmod(jnp.arange(shape.tokens), burst.width if shape.drafts else 1)
    is_row = row < shape.rows
    row = jnp.minimum(row, shape.rows - 1)
    produced = rows.produced[row] + offset
    live = is_row & (produced < rows.limit[row])
    tokens = StepTokens(
        token=jnp.where(live, guesses[row, offset], 0),
        slot=jnp.where(live, burst.slot[row], 0),
        length=jnp.where(live, rows.prompt_length[row] + produced, 0),
        in_chunk=jnp.zeros(shape.tokens, bool),
    )
    if shape.chunk:
        padding = shape.tokens - shape.chunk, 0
        piece = jnp.pad(burst.chunks.tokens[step], padding, constant_values=NO_TOKEN)
        in_chunk = piece != NO_TOKEN
        tokens = StepTokens(
            token=jnp.where(in_chunk, piece, tokens.token),
            slot=jnp.where(in_chunk, burst.chunks.slot[step], tokens.slot),
            length=jnp.where(in_chunk, burst.chunks.start[step] + in_chunk.cumsum(), tokens.length),
            in_chunk=in_chunk,
        )
    return tokens, rows.key[row], produced


def _accept(
    settings: DecodeSettings, rows: Sequences, burst: Burst, guesses: Array, drawn: Sampled
) -> tuple[Sequences, Sampled]:
    """Keeps each row's tokens up to its first wrong draft, its first end token or its limit."""
    row = jnp.arange(settings.shape.rows)[:, None]
    offset = jnp.arange(1 + settings.shape.drafts)
    tokens, logprobs = (array.at[row * burst.width + offset].get(mode="clip") for array in drawn)

    ends = jnp.isin(tokens, jnp.array(settings.end_tokens, jnp.int32))
    breaks_off = (guesses[:, 1:] != tokens[:, :-1]) | ends[:, :-1]
    unbroken = jnp.pad(breaks_off, ((0, 0), (1, 0))).cumsum(1) == 0
    within_limit = rows.produced[:, None] + offset < rows.limit[:, None]
    accepted = unbroken & within_limit & (offset < burst.width)

    column = jnp.where(accepted, _text_length(rows, burst)[:, None] + offset, rows.text.shape[1])
    rows = rows._replace(
        text=placed(rows.text, (row, column), tokens),
        produced=rows.produced + accepted.sum(1),
        limit=jnp.where((accepted & ends).any(1), 0, rows.limit),
    )
    return rows, Sampled(jnp.where(accepted, tokens, NO_TOKEN), logprobs)


def _on_each_replica(spec: ModelSpec, function: Callable[..., Any], *arguments: Any) -> Any:
    """Runs `function` on each replica's own part of the arguments, so that nothing is exchanged."""
    mapped = jax.shard_map(
        jax.vmap(function), mesh=spec.mesh, in_specs=LANES, out_specs=LANES, check_vma=False
    )
    return mapped(*arguments)


@functools.partial(jax.jit, static_argnums=(0, 1), donate_argnums=(3, 4))
def decode(
    spec: ModelSpec,
    settings: DecodeSettings,
    snapshot: Weights,
    caches: Caches,
    by_slot: Sequences,
    inputs: Bundle[Burst],
    corpus: Int[Array, "replica position"],
    temperature: Array,
) -> tuple[Caches, Sequences, Sampled]:
    """Takes `settings.steps` steps, and returns the tokens that each row gained."""
    shape = settings.shape
    burst = constrain(inputs.unpack(), spec.mesh, LANES)
    decoder = Decoder(spec, snapshot)
    each = functools.partial(_on_each_replica, spec)
    noise = (temperature > 0).astype(jnp.float32)

    def sample(values: Array, key: Array, position: Array) -> Sampled:
        if settings.top_k or settings.top_p < 1:
            lowest = lowest_kept(values, settings.top_k, settings.top_p, jnp)
            values = jnp.where(values < lowest, MASKED, values)
        key = jax.random.wrap_key_data(key, impl="threefry2x32")
        return Sampled(*draw(values, jax.random.fold_in(key, position), noise))

    def take_step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        step, caches, rows, outputs = carry
        guesses = each(functools.partial(_guess, shape), rows, burst, corpus)
        steps = jnp.full(spec.replicas, step)
        tokens, keys, counts = each(functools.partial(_lay_out, shape), rows, burst, guesses, steps)
        hidden, caches = forward(decoder, caches, tokens, burst.block_tables, shape.attention)
        values = logits(spec, hidden, decoder.head, jnp.where(temperature > 0, temperature, 1.0))
        drawn = jax.vmap(jax.vmap(sample))(constrain(values, spec.mesh, LANES), keys, counts)
        rows, kept = each(functools.partial(_accept, settings), rows, burst, guesses, drawn)
        outputs = jax.tree.map(lambda whole, new: whole.at[:, :, step].set(new), outputs, kept)
        return step + 1, caches, rows, outputs

    def unfinished(carry: tuple[Any, ...]) -> Array:
        step, _, rows, _ = carry
        if spec.backend.static_decoding:
            return step < settings.steps
        return (step < settings.steps) & (rows.produced < rows.limit).any()

    sizes = spec.replicas, shape.rows, settings.steps, 1 + shape.drafts
    nothing = Sampled(jnp.full(sizes, NO_TOKEN, jnp.int32), jnp.zeros(sizes))
    start = 0, caches, each(_in_rows, by_slot, burst), constrain(nothing, spec.mesh, LANES)
    _, caches, rows, outputs = jax.lax.while_loop(unfinished, take_step, start)
    return caches, each(_in_slots, by_slot, rows, burst), outputs
