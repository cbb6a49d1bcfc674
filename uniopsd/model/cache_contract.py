"""What a KV cache must do on one device.

A cache is a pool of blocks, each with the keys and values of `block_size` tokens. A sequence
decodes in a slot, and a block table lists each slot's blocks in order.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol, Self, TypeAlias

from jax.sharding import PartitionSpec
from jaxtyping import Array, Bool, Float, Int

from uniopsd.model.architecture import Architecture

AnyArray: TypeAlias = Any  # NumPy's where the host fills it in, and JAX's within a program
BlockTable = Int[Array, "slot index"]  # -1 after a slot's last block
PackedHeads = Float[Array, "layer token head dim"]
TokenHeads = Float[Array, "token head dim"]


class StepTokens(NamedTuple):
    """The tokens of one step, which belong to several sequences."""

    token: Int[AnyArray, "... token"]
    slot: Int[AnyArray, "... token"]
    length: Int[AnyArray, "... token"]  # of its sequence, up to and with this token; 0 for padding
    in_chunk: Bool[AnyArray, "... token"]  # whether it is part of a prompt's chunk


class AttentionShape(NamedTuple):
    """The fixed sizes of a layer's mixing in a step."""

    run: int  # outside the chunk, a slot has at most so many tokens, side by side and in order
    chunk: int = 0  # the chunk lies within the step's last so many tokens, and has one slot
    context: int = 0  # the chunk's sequence has at most so many tokens
    window: int = 0  # a token sees so many positions, its own included; 0 for all


def pooled_layers(model: Architecture) -> int:
    """The layers that a cache has keys and values for. Its blocks need at least one."""
    return max(model.attention_layers, 1)


class KVCache(Protocol):
    """A tree of arrays, each of which has one axis of blocks."""

    block_size: ClassVar[int]  # tokens, or fewer if no sequence is so long
    reads_idle_blocks: ClassVar[bool]  # If so, a step is quicker in a smaller pool.

    @staticmethod
    def placement() -> PartitionSpec:
        """Where every array lies. The axis of blocks is divided among the replicas."""

    @classmethod
    def of(cls, model: Architecture, blocks: int, size: int, array: Callable[..., Any]) -> Self:
        """A pool of blocks of `size` tokens, made of the arrays that `array(*shape)` gives."""

    def read(
        self, blocks: Int[Array, "token"], offsets: Int[Array, "token"]
    ) -> tuple[PackedHeads, PackedHeads]:
        """The keys and the values at these places."""

    def write(
        self,
        keys: PackedHeads,
        values: PackedHeads,
        blocks: Int[Array, "block"],
        sources: Int[Array, "block offset"],
    ) -> Self:
        """Fills `blocks`, which end with -1s, from the packed tokens at `sources`."""

    def attend(
        self,
        layer: Any,
        qkv: tuple[TokenHeads, TokenHeads, TokenHeads],
        tokens: StepTokens,
        table: BlockTable,
        shape: AttentionShape,
    ) -> tuple[Self, Array]:
        """Stores the tokens' keys and values, and attends from each to its sequence so far."""
