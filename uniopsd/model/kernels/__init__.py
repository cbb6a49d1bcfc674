"""The one table of attention kernels, for packs and for decoding.

`cluster/kernel_choice.py` picks from it, and checks its pick against the plain definition.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from uniopsd.model.attention import Window
from uniopsd.model.kernels import cudnn, splash
from uniopsd.model.pack import Pack
from uniopsd.model.primitives import Heads

A100, H100 = 8, 9  # compute capabilities


class Kernel(NamedTuple):
    """What a kernel does, and the hardware and shapes that it takes. All but XLA need bfloat16."""

    platform: str = ""  # empty for any. A CPU runs a slow equivalent of every kernel.
    least_capability: int = 0  # of a GPU
    takes_heads: Callable[[int, int], bool] = lambda dim, capability: True
    # (q, k, v, pack, window, platform) -> attended. None leaves it to the back end.
    for_packs: Callable[[Heads, Heads, Heads, Pack, Window | None, str], Heads] | None = None
    cache: Any = None  # the class of its `KVCache`, for decoding
    needs_paths: bool = False  # whether it reads each row written out in full
    most_rows: int = 0  # in a lane; 0 for any number


def _cudnn_takes(dim: int, capability: int) -> bool:
    return dim % 8 == 0 and dim <= (256 if capability >= H100 else 128)


KERNELS = {
    "xla": Kernel(),
    "cudnn": Kernel("gpu", A100, _cudnn_takes, cudnn.with_tree_mask, cache=cudnn.SlotCache),
    "cudnn_rows": Kernel(
        "gpu", H100, _cudnn_takes, cudnn.row_by_row, needs_paths=True, most_rows=cudnn.MOST_ROWS
    ),
    "splash": Kernel("tpu", for_packs=splash.row_by_row, needs_paths=True),
}
# What `auto` means for packs. Decoding is XLA's, until another kernel has been timed and has won.
USUAL_FOR_PACKS = {"gpu": "cudnn", "tpu": "splash"}
