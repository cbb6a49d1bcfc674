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
    # What `batch.tokens`, `batch.sizes` and `rollout.burst` are where the config leaves them open.
    tokens: int = 4096
    sizes: int = 2
    burst: int = 16
    at_once: int = 1  # packs in the works, each with its activations and its sum of gradients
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
        start: Callable[[], Carry],
        works: Iterable[Work],
        finish: Callable[[Work, Any], None],
    ) -> Carry:
        """Runs `step` on each piece of work in turn. The carry must be a sum, or None.

        `finish` gets each result one piece late, so that the devices never wait for the host.
        """
        carry = start()
        started = collections.deque[tuple[Work, Any]]()
        for work in works:
            carry, result = step(carry, work)
            started.append((work, result))
            if len(started) > 1:
                finish(*started.popleft())
        for last in started:
            finish(*last)
        return carry

    def scheduler(self, with_slots: Callable[[int], Any], slots: int) -> Any:
        """A scheduler with so many slots per replica."""
        return with_slots(slots)

    def for_decoding(self, weights: dict[str, Any]) -> dict[str, Any]:
        """The sampler's copy of the weights, in the layout that it reads fastest."""
        return weights
