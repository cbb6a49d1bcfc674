"""What the delta-net layers keep of each slot's sequence, and how a decode step moves it on.

Unlike keys and values, a state cannot be taken back to an earlier token. So each token is read
exactly once and in order, and a sequence's position 0 clears what the slot held before.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Int

from uniopsd.model.cache_contract import AttentionShape, StepTokens
from uniopsd.model.delta_net import (
    BY_LANE,
    INPUTS,
    STATES,
    DeltaInputs,
    RowState,
    convolved,
    read_lane,
)
from uniopsd.model.delta_rule import TokenHeads, delta_step
from uniopsd.model.primitives import Heads
from uniopsd.model.sharding import FEATURES, LANES
from uniopsd.model.spec import ModelSpec

# Each layer's states, with the replicas' slots end to end. A loop over layers needs them stacked.
# Unrolled layers have a list, since slicing a stack would copy it.
RecurrentState = RowState | list[RowState]


def abstract_state(spec: ModelSpec, slots: int) -> RecurrentState | None:
    """The shapes and places of the state for so many slots per replica, if the model has any."""
    sizes = spec.architecture.delta_net
    layers = spec.architecture.recurrent_layers
    if sizes is None or not layers:
        return None

    def array(dtype: str, placement: Any, *per_slot: int) -> Any:
        shape = spec.replicas * slots, *per_slot
        if not spec.unroll:
            shape = layers, *shape
            placement = PartitionSpec(None, *placement)
        sharding = NamedSharding(spec.mesh, placement)
        return jax.ShapeDtypeStruct(shape, jnp.dtype(dtype), sharding=sharding)

    memory = array("float32", STATES.memory, sizes.value_heads, sizes.key_dim, sizes.value_dim)
    keys = array(spec.dtype, STATES.recent, sizes.taps - 1, sizes.key_heads, sizes.key_dim)
    values = array(spec.dtype, STATES.recent, sizes.taps - 1, sizes.value_heads, sizes.value_dim)
    states = RowState(memory, (keys, keys, values))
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
        return jnp.where(is_new.reshape(-1, 1, 1, 1), own, old)

    return _with_layer(state, layer, jax.tree.map(chosen, new, _of_layer(state, layer)))


def _read_run(
    before: RowState, run: DeltaInputs, first: Array, count: Array
) -> tuple[RowState, TokenHeads]:
    """A row goes on with `count` tokens from position `first`. Those after them change nothing."""
    offsets = jnp.arange(len(run.g))
    is_real = offsets < count
    g = jnp.where(is_real[:, None], run.g, 0)
    beta = jnp.where(is_real[:, None], run.beta, 0)
    positions = jnp.where(is_real, first + offsets, -1)
    if len(offsets) == 1:
        qkv = convolved(run, before.recent, positions)
        outputs, memory = delta_step(qkv, g, beta, positions == 0, before.memory)
    else:
        outputs, memory, _ = read_lane(run._replace(g=g, beta=beta), positions, before)

    def latest(recent: Array, new: Array) -> Array:
        return jax.lax.dynamic_slice_in_dim(jnp.concatenate([recent, new]), count, len(recent))

    return RowState(memory, tuple(map(latest, before.recent, run.qkv))), outputs.astype(run.v.dtype)


def _read_runs(
    states: RowState,
    inputs: DeltaInputs,
    owner: Int[Array, "token"],
    positions: Int[Array, "token"],
    longest: int,
) -> tuple[RowState, TokenHeads]:
    """Each state reads the tokens that it owns, which lie side by side. -1 is nobody's."""
    owns = owner == jnp.arange(len(states.memory))[:, None]
    starts = owns.argmax(1)
    places = starts[:, None] + jnp.arange(longest)
    runs = inputs.map_tokens(lambda array: array.at[places].get(mode="clip"))
    read = jax.vmap(_read_run, (0, BY_LANE, 0, 0))
    states, outputs = read(states, runs, positions[starts], owns.sum(1))
    offsets = jnp.arange(len(owner)) - starts[owner]
    return states, outputs[owner, jnp.clip(offsets, 0, longest - 1)]


def _read_step(
    states: RowState, inputs: DeltaInputs, tokens: StepTokens, shape: AttentionShape
) -> tuple[RowState, TokenHeads]:
    """All slots read their short runs in place, and then one slot reads the prompt's chunk."""
    positions = tokens.length - 1
    decoding = (tokens.length > 0) & ~tokens.in_chunk
    owner = jnp.where(decoding, tokens.slot, -1)
    states, outputs = _read_runs(states, inputs, owner, positions, shape.run)
    if not shape.chunk:
        return states, outputs

    slot = jnp.where(tokens.in_chunk, tokens.slot, 0).max()
    own = jax.tree.map(lambda array: array[slot][None], states)
    owner = jnp.where(tokens.in_chunk, 0, -1)
    own, of_chunk = _read_runs(own, inputs, owner, positions, shape.chunk)
    states = jax.tree.map(
        lambda array, new: jax.lax.dynamic_update_slice_in_dim(array, new, slot, 0), states, own
    )
    return states, jnp.where(tokens.in_chunk[:, None, None], of_chunk, outputs)


def extend_and_recur(
    spec: ModelSpec,
    state: RecurrentState,
    layer: Any,
    inputs: DeltaInputs,
    tokens: StepTokens,
    shape: AttentionShape,
) -> tuple[RecurrentState, Heads]:
    """A layer reads a step's tokens into their slots' states, and gives each token's output."""

    def on_device(
        states: RowState, inputs: DeltaInputs, tokens: StepTokens
    ) -> tuple[RowState, Heads]:
        inputs = inputs.map_tokens(lambda array: array[0])
        tokens = jax.tree.map(lambda array: array[0], tokens)
        states, outputs = _read_step(states, inputs, tokens, shape)
        return states, outputs[None]

    states, outputs = jax.shard_map(
        on_device,
        mesh=spec.mesh,
        in_specs=(STATES, INPUTS, LANES),
        out_specs=(STATES, FEATURES),
        check_vma=False,
    )(_of_layer(state, layer), inputs, tokens)
    return _with_layer(state, layer, states), outputs
