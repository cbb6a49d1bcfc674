"""A delta-net layer's mixing over a pack. `recurrent_state.py` goes on from there in decoding.

A recurrence cannot follow a tree, so it reads each row written out in full, and starts afresh at
position 0. The layer's matrices still see a shared token once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec
from jaxtyping import Array, Float, Int

from uniopsd.model.delta_rule import Memory, TokenHeads, Trace, convolve, delta_rule, memory_after
from uniopsd.model.packing import Pack
from uniopsd.model.paths import Paths, take
from uniopsd.model.primitives import Heads
from uniopsd.model.sharding import FEATURES, FSDP, LANES, TENSOR
from uniopsd.model.spec import ModelSpec


class DeltaInputs(NamedTuple):
    """A layer's projections, before the convolution, and that convolution's weights."""

    q: Float[Array, "... token key_head key"]
    k: Float[Array, "... token key_head key"]
    v: Float[Array, "... token head value"]
    g: Float[Array, "... token head"]  # the logarithm of the memory's decay, in float32
    beta: Float[Array, "... token head"]  # the size of the update, in float32
    taps: tuple[Float[Array, "tap head dim"], ...]  # for q, k and v, with the current token's last

    @property
    def qkv(self) -> tuple[Array, ...]:
        return self.q, self.k, self.v

    def map_tokens(self, function: Callable[[Array], Array]) -> "DeltaInputs":
        """With `function` applied to all but the taps."""
        q, k, v, g, beta = map(function, (*self.qkv, self.g, self.beta))
        return DeltaInputs(q, k, v, g, beta, self.taps)


class RowState(NamedTuple):
    """All that a layer keeps of a row's tokens so far."""

    memory: Float[Array, "... head key value"]  # in float32
    recent: tuple[Float[Array, "... tap-1 head dim"], ...]  # the last q, k and v, not convolved


def _per_input(of_tokens: Any, of_taps: Any) -> Any:
    return DeltaInputs._make([of_tokens] * 5 + [of_taps])


INPUTS = _per_input(FEATURES, PartitionSpec(None, TENSOR))
STATES = RowState(PartitionSpec(FSDP, TENSOR), FEATURES)  # type: ignore[arg-type]
BY_LANE = _per_input(0, None)  # for `jax.vmap`


def convolved(
    inputs: DeltaInputs, recent: tuple[Array, ...], positions: Int[Array, "token"]
) -> list[TokenHeads]:
    """One lane's queries, keys and values after the convolution."""
    return [
        convolve(own, earlier, taps, positions)
        for own, earlier, taps in zip(inputs.qkv, recent, inputs.taps, strict=True)
    ]


def read_lane(
    inputs: DeltaInputs, positions: Int[Array, "token"], before: RowState
) -> tuple[TokenHeads, Memory, Trace]:
    """One lane's outputs, its last memory and its trace. Position 0 forgets all before it."""
    qkv = convolved(inputs, before.recent, positions)
    # "high" is TF32 on a GPU and three passes on a TPU. Both are finer than bfloat16 inputs.
    precision = "highest" if inputs.v.dtype == jnp.float32 else "high"
    outputs, memory, trace = delta_rule(
        qkv, inputs.g, inputs.beta, positions == 0, before.memory, precision
    )
    return outputs.astype(inputs.v.dtype), memory, trace


def _read_rows(rows: DeltaInputs, positions: Int[Array, "lane copy"]) -> tuple[Heads, Trace]:
    """Lanes of whole rows, which need no state to start from."""
    heads, value_dim = rows.v.shape[2:]
    nothing = RowState(
        memory=jnp.zeros((heads, rows.k.shape[-1], value_dim), jnp.float32),
        recent=tuple(jnp.zeros_like(taps[1:], rows.v.dtype) for taps in rows.taps),
    )
    outputs, _, traces = jax.vmap(read_lane, (BY_LANE, 0, None))(rows, positions, nothing)
    return outputs, traces


def packed_recurrence(spec: ModelSpec, inputs: DeltaInputs, pack: Pack) -> Heads:
    """Each token's output after its ancestors. Every device works on its own lanes and heads."""

    # The backward pass reads the rows again, since a trace is many times the size of its inputs.
    @jax.checkpoint
    def on_device(inputs: DeltaInputs, pack: Pack) -> Heads:
        paths = Paths.of(pack)
        rows = inputs.map_tokens(paths.written_out)
        outputs, _ = _read_rows(rows, paths.written_out(pack.positions))
        return take(outputs, paths.last_copies(pack))

    return jax.shard_map(
        on_device, mesh=spec.mesh, in_specs=(INPUTS, LANES), out_specs=FEATURES, check_vma=False
    )(inputs, pack._replace(options=None))


def prefill_recurrence(
    spec: ModelSpec, inputs: DeltaInputs, pack: Pack, last_tokens: Int[Array, "replica row"]
) -> tuple[Heads, RowState]:
    """`packed_recurrence`, and the states after `last_tokens`, with the replicas' end to end.

    A replica's tokens are numbered lane after lane.
    """

    def on_device(inputs: DeltaInputs, pack: Pack, last_tokens: Array) -> tuple[Heads, RowState]:
        paths = Paths.of(pack)
        rows = inputs.map_tokens(paths.written_out)
        outputs, traces = _read_rows(rows, paths.written_out(pack.positions))
        last_copies = paths.last_copies(pack)

        lane, token = jnp.divmod(last_tokens[0], pack.tokens.shape[1])
        copy = last_copies[lane, token]
        memory = jax.vmap(memory_after, (None, 0, 0))(traces, lane, copy)
        # In a very short row these reach into another, but `convolve` does not read so far back.
        recent = copy[:, None] + jnp.arange(2 - len(inputs.taps[0]), 1)
        states = RowState(memory, tuple(array[lane[:, None], recent] for array in rows.qkv))
        return take(outputs, last_copies), states

    return jax.shard_map(
        on_device,
        mesh=spec.mesh,
        in_specs=(INPUTS, LANES, LANES),
        out_specs=(FEATURES, STATES),
        check_vma=False,
    )(inputs, pack, last_tokens)
