"""A back end cuts work up and puts it to the devices. It changes no result beyond rounding.

These are an accelerator's ways. `cluster/cpu` overrides them for a CPU.
"""

import collections
import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, TypeVar

from uniopsd.model.attention import Ends, Window, blocked_attention
from uniopsd.model.block_cache import BlockCache
from uniopsd.model.primitives import Heads

Carry = TypeVar("Carry")
Work = TypeVar("Work")


@dataclasses.dataclass(frozen=True)
class Backend:
    # What these keys of `batch` and `rollout` are where the config leaves them open.
    tokens: int = 4096
    sizes: int = 2
    head_tokens: int = 512  # Each chunk of them adds into the head's whole gradient.
    slots: int = 64
    burst: int = 16
    step_tokens: int = 128  # A decode step of up to so many takes as long as reading the weights.

    cache: ClassVar[Any] = BlockCache  # the class of a `KVCache`
    chunked_prefill: ClassVar[bool] = True  # Prompts ride in the decode steps' spare tokens.
    lookahead: ClassVar[int] = 1  # bursts that are launched before the last one's tokens are read
    # Decoding has its layers unrolled and does the same work whatever the lengths. On a GPU a loop
    # that depends on data waits for the host in every round, and one over layers copies weights.
    static_decoding: ClassVar[bool] = True

    def attention(self, q: Heads, k: Heads, v: Heads, ends: Ends, window: Window | None) -> Heads:
        """Over wide lanes, without a fused kernel."""
        return blocked_attention(q, k, v, ends, window)

    def fold(
        self,
        step: Callable[[Carry, Work], tuple[Carry, Any]],
        carry: Carry,
        works: Iterable[Work],
        finish: Callable[[Work, Any], None],
    ) -> Carry:
        """Runs `step` on each piece of work in turn.

        `finish` gets each result one piece late, so that the devices never wait for the host.
        """
        started = collections.deque[tuple[Work, Any]]()
        for work in works:
            carry, result = step(carry, work)
            started.append((work, result))
            if len(started) > 1:
                finish(*started.popleft())
        for last in started:
            finish(*last)
        return carry
