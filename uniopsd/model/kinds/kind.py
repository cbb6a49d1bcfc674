"""What a kind of layer declares: its weights, their axes, its cost and its cache.

A layer has two residual branches, and each has a kind: the first mixes tokens, and the second is
an MLP. A kind is a frozen dataclass, which a family's file puts in an `Architecture`.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Int

from uniopsd.model.dimensions import Dimensions
from uniopsd.model.primitives import Heads, Hidden
from uniopsd.model.sharding import FSDP, TENSOR, Axes
from uniopsd.records import Weights

Shape = tuple[int, ...]
Initialiser = Callable[[Array, Shape], Array]

WIDENING, NARROWING = (FSDP, TENSOR), (TENSOR, FSDP)  # a matrix's axes
WHOLE = ()  # those of a weight of which every device has all


def filled_with(value: float) -> Initialiser:
    return lambda key, shape: jnp.full(shape, value, jnp.float32)


def by_fan_in(key: Array, shape: Shape) -> Array:
    return (3 * shape[-2]) ** -0.5 * jax.random.normal(key, shape)


class Weight(NamedTuple):
    shape: Shape
    axes: Axes
    start: Initialiser  # in a new model
    always_float32: bool = False


Declared = dict[str, Weight]


def matrix(model: Dimensions, name: str, inputs: int, outputs: int, axes: Axes) -> Declared:
    """A projection's weights, with a bias if the model has one there."""
    weights = {f"layers.{name}.kernel": Weight((inputs, outputs), axes, by_fan_in)}
    if name in model.biased:
        bias_axes = (TENSOR,) if axes == WIDENING else WHOLE
        weights[f"layers.{name}.bias"] = Weight((outputs,), bias_axes, filled_with(0))
    return weights


def norm(model: Dimensions, name: str, size: int, scale: float = 1.0) -> Declared:
    """The weights of the model's kind of norm."""
    start = filled_with(scale - 1 if model.norm == "zero_centred" else scale)
    weights = {f"{name}.scale": Weight((size,), WHOLE, start)}
    if model.norm == "layer":
        weights[f"{name}.bias"] = Weight((size,), WHOLE, filled_with(0))
    return weights


class Spec(Protocol):
    """What a branch reads of the `ModelSpec`."""

    @property
    def architecture(self) -> Dimensions: ...

    @property
    def mesh(self) -> Mesh: ...

    @property
    def lora_scale(self) -> float: ...


class Kind(abc.ABC):
    @abc.abstractmethod
    def weights(self, model: Dimensions) -> Declared:
        """Those of one layer, named `layers.*`. No other class of kind may use their names."""

    @abc.abstractmethod
    def divided(self, model: Dimensions) -> dict[str, int]:
        """What a tensor axis must divide, in words for a message, so that no device has a part."""

    @abc.abstractmethod
    def branch(self, spec: Spec, weights: Weights, prepared: Any) -> Callable[..., Any]:
        """The module that computes it. One that mixes tokens is called as a `MixingBranch`."""

    def prepare(self, positions: Int[Array, "lane token"]) -> Any:
        """What is the same for all layers of this kind, and so computed once."""
        return None

    def mixing_products(self, model: Dimensions, tokens: int) -> int:
        """Beside its matrices: the multiplications for one token of such a row, on average."""
        return 0

    def cached_per_token(self, model: Dimensions) -> int:
        """The elements that the KV cache keeps of a token."""
        return 0


class RecurrentInputs(Protocol):
    """A tree of arrays of [..., token, head, ...], and of weights of [any, head, ...]."""

    def map_tokens(self, function: Callable[[Array], Array]) -> Self:
        """With `function` applied to all but the weights."""

    def like(self, of_tokens: Any, of_weights: Any) -> Self:
        """The same tree with these in place of its arrays."""


class Recurrent(Kind):
    """A kind that mixes tokens through a state of a fixed size. `recurrence.py` keeps that."""

    @abc.abstractmethod
    def state(self, dtype: str, array: Callable[..., Any]) -> Any:
        """The slots' states, as a tree of `array(dtype, placement, *shape_of_a_slot)`."""

    @abc.abstractmethod
    def read_rows(self, rows: Any, positions: Int[Array, "lane token"]) -> tuple[Heads, Any]:
        """The outputs of lanes of whole rows, and a trace. Position 0 starts a row afresh."""

    @abc.abstractmethod
    def states_after(self, rows: Any, trace: Any, lanes: Array, tokens: Array) -> Any:
        """The states once those tokens of those lanes are read."""

    @abc.abstractmethod
    def read_run(self, before: Any, run: Any, first: Array, count: Array) -> tuple[Any, Array]:
        """One row goes on with `count` tokens from position `first`. Later ones change nothing."""


class Mixer(Protocol):
    """How a token gets at those before it: all that differs between scoring and sampling.

    The decoder hands `state` from layer to layer, and never looks into it. `layer` counts among
    the layers that call the same method. It is traced in a loop over layers.
    """

    def attend(
        self, state: Any, layer: Any, q: Heads, k: Heads, v: Heads, window: int = 0
    ) -> tuple[Any, Heads]:
        """Causal attention, over the last `window` positions unless that is 0."""

    def recur(
        self, state: Any, layer: Any, kind: Recurrent, inputs: RecurrentInputs
    ) -> tuple[Any, Heads]:
        """That kind's recurrence."""


MixingBranch = Callable[[Hidden, Mixer, Any, Any], tuple[Hidden, Any]]  # with a state and a layer
