"""Many small arrays as one, since each transfer to the devices has a cost of its own."""

import dataclasses
import math
from typing import Any, Generic, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Int

Tree = TypeVar("Tree")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Bundle(Generic[Tree]):
    """A tree of arrays of 32-bit values, each with the replica first."""

    data: Int[Array, "replica value"]
    structure: Any = dataclasses.field(metadata={"static": True})
    leaves: tuple[tuple[tuple[int, ...], str], ...] = dataclasses.field(metadata={"static": True})

    def unpack(self) -> Tree:
        arrays, start = [], 0
        for shape, dtype in self.leaves:
            end = start + math.prod(shape[1:])
            arrays.append(self.data[:, start:end].view(dtype).reshape(shape))
            start = end
        return jax.tree.unflatten(self.structure, arrays)


def bundled(tree: Tree) -> Bundle[Tree]:
    """A copy of a tree of NumPy arrays."""
    arrays, structure = jax.tree.flatten(tree)
    data: Any = np.concatenate(
        [array.reshape(len(array), -1).view(np.int32) for array in arrays], 1
    )
    return Bundle(data, structure, tuple((array.shape, str(array.dtype)) for array in arrays))
