"""Runs a recurrent kind of layer over a pack. `recurrent_state.py` goes on from there in decoding.

A recurrence cannot follow a tree, so it reads each row written out in full. The layer's matrices
still see a shared token once.
"""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec
from jaxtyping import Array, Int

from uniopsd.model.kinds.kind import Recurrent, RecurrentInputs
from uniopsd.model.pack import Pack
from uniopsd.model.paths import Paths, take
from uniopsd.model.primitives import Heads
from uniopsd.model.sharding import FEATURES, LANES, TENSOR
from uniopsd.model.spec import ModelSpec

RowState: TypeAlias = Any  # one layer's, as its kind declares it


def inputs_placement(inputs: RecurrentInputs) -> Any:
    return inputs.like(FEATURES, PartitionSpec(None, TENSOR))


def state_placement(kind: Recurrent) -> Any:
    return kind.state("", lambda dtype, placement, *shape: placement)


def packed_recurrence(
    spec: ModelSpec, kind: Recurrent, inputs: RecurrentInputs, pack: Pack
) -> Heads:
    """Each token's output after its ancestors. Every device works on its own lanes and heads."""

    # The backward pass reads the rows again, since a trace is many times the size of its inputs.
    @jax.checkpoint
    def on_device(inputs: RecurrentInputs, pack: Pack) -> Heads:
        paths = Paths.of(pack)
        rows = inputs.map_tokens(paths.written_out)
        outputs, _ = kind.read_rows(rows, paths.written_out(pack.positions))
        return take(outputs, paths.last_copies(pack))

    return jax.shard_map(
        on_device,
        mesh=spec.mesh,
        in_specs=(inputs_placement(inputs), LANES),
        out_specs=FEATURES,
        check_vma=False,
    )(inputs, pack._replace(options=None))


def prefill_recurrence(
    spec: ModelSpec,
    kind: Recurrent,
    inputs: RecurrentInputs,
    pack: Pack,
    last_tokens: Int[Array, "replica row"],
) -> tuple[Heads, RowState]:
    """`packed_recurrence`, and the states after `last_tokens`, with the replicas' end to end.

    A replica's tokens are numbered lane after lane.
    """

    def on_device(
        inputs: RecurrentInputs, pack: Pack, last_tokens: Array
    ) -> tuple[Heads, RowState]:
        paths = Paths.of(pack)
        rows = inputs.map_tokens(paths.written_out)
        outputs, traces = kind.read_rows(rows, paths.written_out(pack.positions))
        last_copies = paths.last_copies(pack)

        lane, token = jnp.divmod(last_tokens[0], pack.tokens.shape[1])
        states = kind.states_after(rows, traces, lane, last_copies[lane, token])
        return take(outputs, last_copies), states

    return jax.shard_map(
        on_device,
        mesh=spec.mesh,
        in_specs=(inputs_placement(inputs), LANES, LANES),
        out_specs=(FEATURES, state_placement(kind)),
        check_vma=False,
    )(inputs, pack, last_tokens)
