"""The ways through a model's layers, whose weights are stacked.

Layers of several kinds come in a pattern that repeats. A scan compiles that pattern once, and
once more for any layers that are left over, however deep the model is.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from uniopsd.model.architecture import Architecture, shortest_pattern
from uniopsd.model.kinds.kind import Kind, Recurrent
from uniopsd.model.primitives import Hidden
from uniopsd.model.spec import ModelSpec
from uniopsd.records import Weights

Carry = tuple[Hidden, Any]  # what goes from layer to layer: the hidden states and the mixer's state
Kinds = tuple[Kind, ...]
Index = int | Array


def _count_with(model: Architecture, name: str, kinds: Kinds) -> int:
    """How many of these layers have a share in a stacked weight."""
    return sum(model.has_weight(kind, name) for kind in kinds)


def _count_like(kind: Kind, kinds: Kinds) -> int:
    """How many of these layers mix tokens in the way that `kind` does."""
    return sum(isinstance(other, Recurrent) == isinstance(kind, Recurrent) for other in kinds)


class _Place(NamedTuple):
    """Where a layer stands: after the layers `before`, and after some repeats of a pattern."""

    kind: Kind
    before: Kinds
    pattern: Kinds = ()
    repeats: Index = 0

    @property
    def number(self) -> Index:
        """Among the attention layers, or else among the recurrent ones."""
        in_a_repeat = _count_like(self.kind, self.pattern)
        return _count_like(self.kind, self.before) + self.repeats * in_a_repeat

    def weights(self, model: Architecture, stacks: Weights) -> Weights:
        """The layer's own rows of the stacks."""
        weights = {}
        for name, stack in stacks.items():
            if model.has_weight(self.kind, name):
                in_a_repeat = _count_with(model, name, self.pattern)
                row = _count_with(model, name, self.before) + self.repeats * in_a_repeat
                weights[name] = stack[row]
        return weights


class _Stretch(NamedTuple):
    """The layers of one scan."""

    before: Kinds
    pattern: Kinds
    repeats: int

    def places(self, repeat: Index) -> Iterator[_Place]:
        for offset, kind in enumerate(self.pattern):
            yield _Place(kind, self.before + self.pattern[:offset], self.pattern, repeat)

    def by_repeat(self, model: Architecture, stacks: Weights) -> Weights:
        """Its part of each stack as [repeat, layer, ...], without a layer axis of length 1."""
        shares = {name: _count_with(model, name, self.pattern) for name in stacks}
        # Even a slice of all of a stack keeps its gradient from being added in place. But JAX 0.10
        # gives gradients to the wrong weights if a scan adds only some of them in place.
        if all(shares[name] == 1 and len(stacks[name]) == self.repeats for name in stacks):
            return stacks
        parts = {}
        for name, share in shares.items():
            if share:
                start = _count_with(model, name, self.before)
                part = jax.lax.slice_in_dim(stacks[name], start, start + self.repeats * share)
                leading = (self.repeats, share) if share > 1 else (self.repeats,)
                parts[name] = part.reshape(*leading, *part.shape[1:])
        return parts


def _stretches(kinds: Kinds) -> Iterator[_Stretch]:
    done = 0
    while done < len(kinds):
        pattern = shortest_pattern(kinds[done:])
        repeats = (len(kinds) - done) // len(pattern)
        yield _Stretch(kinds[:done], pattern, repeats)
        done += repeats * len(pattern)


@dataclasses.dataclass(frozen=True)
class Depth:
    """Applies `layer(carry, kind, number, weights)` to each layer in turn."""

    spec: ModelSpec
    layer: Callable[[Carry, Kind, Index, Weights], Carry]
    stacks: Weights

    def unrolled(self, carry: Carry) -> Carry:
        kinds = self.spec.architecture.kinds
        for index, kind in enumerate(kinds):
            place = _Place(kind, kinds[:index])
            carry = self._apply(carry, place.number, place, self.stacks)
        return carry

    def scanned(self, carry: Carry) -> Carry:
        """The scan hands out the weights, so that it stacks their gradients as it goes back."""
        model = self.spec.architecture

        def step(stretch: _Stretch, carry: Carry, indexed: tuple[Array, Weights]) -> Any:
            repeat, parts = indexed
            # A lone layer needs no indexing, of which the backward pass would keep a copy.
            stacks = {
                name: part if _count_with(model, name, stretch.pattern) > 1 else (part,)
                for name, part in parts.items()
            }
            for offset, place in enumerate(stretch.places(repeat)):
                in_pattern = _Place(place.kind, stretch.pattern[:offset])
                carry = self._apply(carry, place.number, in_pattern, stacks)
            return carry, None

        for stretch in _stretches(self.spec.architecture.kinds):
            indexed = jnp.arange(stretch.repeats), stretch.by_repeat(model, self.stacks)
            carry, _ = jax.lax.scan(functools.partial(step, stretch), carry, indexed)
        return carry

    def scanned_in_place(self, carry: Carry) -> Carry:
        """Each layer reads the whole stacks. Dividing them would copy them in every decode step."""

        def step(stretch: _Stretch, carry: Carry, repeat: Array) -> Any:
            for place in stretch.places(repeat):
                carry = self._apply(carry, place.number, place, self.stacks)
            return carry, None

        for stretch in _stretches(self.spec.architecture.kinds):
            repeats = jnp.arange(stretch.repeats)
            carry, _ = jax.lax.scan(functools.partial(step, stretch), carry, repeats)
        return carry

    def _apply(self, carry: Carry, number: Index, place: _Place, stacks: Weights) -> Carry:
        """Applies the layer whose weights lie at `place` in `stacks`."""

        def apply(carry: Carry) -> Carry:
            return self.layer(
                carry, place.kind, number, place.weights(self.spec.architecture, stacks)
            )

        if not self.spec.remat:
            return apply(carry)
        # Only the bounds of a loop keep XLA from computing several layers again at the same time.
        has_neighbours = self.spec.unroll or len(self.spec.architecture.pattern) > 1
        return jax.checkpoint(apply, prevent_cse=has_neighbours)(carry)
