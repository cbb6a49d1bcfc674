"""What the recurrent layers keep of each slot's sequence, and how a decode step moves it on.

Unlike keys and values, a state cannot be taken back to an earlier token. So each token is read
exactly once and in order, and a sequence's position 0 clears what the slot held before.
"""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Int

from uniopsd.model.cache_contract import AttentionShape, StepTokens
from uniopsd.model.kinds.kind import Recurrent, RecurrentInputs
from uniopsd.model.primitives import Heads
from uniopsd.model.recurrence import RowState, inputs_placement, state_placement
from uniopsd.model.sharding import FEATURES, LANES
from uniopsd.model.spec import ModelSpec

# Each layer's states, with the replicas' slots end to end. A loop over layers needs them stacked.
# Unrolled layers have a list, since slicing a stack would copy it.
RecurrentState: TypeAlias = Any


def abstract_state(spec: ModelSpec, slots: int) -> RecurrentState | None:
    """The shapes and places of the state for so many slots per replica, if the model has any."""
    kind = spec.architecture.recurrent_kind
    layers = spec.architecture.recurrent_layers
    if kind is None:
        return None

    def array(dtype: str, placement: Any, *per_slot: int) -> Any:
        shape = spec.replicas * slots, *per_slot
        if not spec.unroll:
            shape = layers, *shape
            placement = PartitionSpec(None, *placement)
        sharding = NamedSharding(spec.mesh, placement)
        return jax.ShapeDtypeStruct(shape, jnp.dtype(dtype), sharding=sharding)

    states = kind.state(spec.dtype, array)
    return [states] * layers if spec.unroll else states


def _of_layer(state: RecurrentState, layer: Any) -> RowState:
    if isinstance(state, list):
        return state[layer]
    return jax.tree.map(lambda stack: stack[layer], state)


def _with_layer(state: RecurrentState, layer: Any, new: RowState) -> RecurrentState:
    if isinstance(state, list):
        return [*state[:layer], new, *state[layer + 1 :]]
    return jax.tree.map(lambda stack, own: stack.at[layer].set(own), state, new)


def store_states(
    state: RecurrentState, layer: Any, new: RowState, is_new: Bool[Array, "replica slot"]
) -> RecurrentState:
    """Gives a layer the states in `new` for some slots, and leaves the others as they are."""

    def chosen(own: Array, old: Array) -> Array:
        return jnp.where(is_new.reshape(-1, *[1] * (own.ndim - 1)), own, old)

    return _with_layer(state, layer, jax.tree.map(chosen, new, _of_layer(state, layer)))


def _read_runs(
    kind: Recurrent,
    states: RowState,
    inputs: RecurrentInputs,
    owner: Int[Array, "token"],
    positions: Int[Array, "token"],
    longest: int,
) -> tuple[RowState, Array]:
    """Each state reads the tokens that it owns, which lie side by side. -1 is nobody's."""
    owns = owner == jnp.arange(len(jax.tree.leaves(states)[0]))[:, None]
    starts = owns.argmax(1)
    places = starts[:, None] + jnp.arange(longest)
    runs = inputs.map_tokens(lambda array: array.at[places].get(mode="clip"))
    read = jax.vmap(kind.read_run, (0, runs.like(0, None), 0, 0))
    states, outputs = read(states, runs, positions[starts], owns.sum(1))
    offsets = jnp.arange(len(owner)) - starts[owner]
    return states, outputs[owner, jnp.clip(offsets, 0, longest - 1)]


def _read_step(
    kind: Recurrent,
    states: RowState,
    inputs: RecurrentInputs,
    tokens: StepTokens,
    shape: AttentionShape,
) -> tuple[RowState, Array]:
    """All slots read their short runs in place, and then one slot reads the prompt's chunk."""
    positions = tokens.length - 1
    decoding = (tokens.length > 0) & ~tokens.in_chunk
    owner = jnp.where(decoding, tokens.slot, -1)
    states, outputs = _read_runs(kind, states, inputs, owner, positions, shape.run)
    if not shape.chunk:
        return states, outputs

    slot = jnp.where(tokens.in_chunk, tokens.slot, 0).max()
    own = jax.tree.map(lambda array: array[slot][None], states)
    owner = jnp.where(tokens.in_chunk, 0, -1)
    own, of_chunk = _read_runs(kind, own, inputs, owner, positions, shape.chunk)
    states = jax.tree.map(
        lambda array, new: jax.lax.dynamic_update_slice_in_dim(array, new, slot, 0), states, own
    )
    return states, jnp.where(tokens.in_chunk[:, None, None], of_chunk, outputs)


def extend_and_recur(
    spec: ModelSpec,
    state: RecurrentState,
    layer: Any,
    kind: Recurrent,
    inputs: RecurrentInputs,
    tokens: StepTokens,
    shape: AttentionShape,
) -> tuple[RecurrentState, Heads]:
    """A layer reads a step's tokens into their slots' states, and gives each token's output."""

    def on_device(
        states: RowState, inputs: RecurrentInputs, tokens: StepTokens
    ) -> tuple[RowState, Heads]:
        inputs = inputs.map_tokens(lambda array: array[0])
        tokens = jax.tree.map(lambda array: array[0], tokens)
        states, outputs = _read_step(kind, states, inputs, tokens, shape)
        return states, outputs[None]

    states, outputs = jax.shard_map(
        on_device,
        mesh=spec.mesh,
        in_specs=(state_placement(kind), inputs_placement(inputs), LANES),
        out_specs=(state_placement(kind), FEATURES),
        check_vma=False,
    )(_of_layer(state, layer), inputs, tokens)
    return _with_layer(state, layer, states), outputs
