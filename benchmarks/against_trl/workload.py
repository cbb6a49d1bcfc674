"""One GRPO update of a real model, as both trainers are given it."""

import json
import resource
import sys
import zlib
from typing import NamedTuple

MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
LEARNING_RATE = 1e-6
KL = 0.01


class Workload(NamedTuple):
    turns: int
    new_tokens: int  # in each turn
    prompts: int = 2
    samples: int = 8
    updates: int = 3  # The first is a warm-up.


WORKLOADS = {
    "single_turn": Workload(turns=1, new_tokens=32),
    "multi_turn": Workload(turns=3, new_tokens=16),
    "gpu": Workload(turns=1, new_tokens=238, prompts=8),
    "single_turn_tiny": Workload(turns=1, new_tokens=2, prompts=1, samples=2, updates=2),
    "multi_turn_tiny": Workload(turns=3, new_tokens=2, prompts=1, samples=2, updates=2),
}

_TOPICS = "a lighthouse", "a market", "a glacier", "a library", "an orchard", "a harbour", "a mine"
# What the environment says after the first response and after the second.
REPLIES = (
    "Now write a long second chapter, in which a storm arrives.",
    "Now write a long last chapter, set a year later.",
)


def prompts() -> list[str]:
    """About 60 tokens with the chat template. The answers asked for outlast the limit."""
    return [
        f"Write about {topic}: a long story of many paragraphs that tells who works there, what "
        "they see in the morning, and how the place has changed."
        for topic in (*_TOPICS, "a farm")
    ]


def reward(response: str) -> float:
    """An arbitrary number, so that every group has differing returns."""
    return zlib.crc32(response.encode()) / 2**32


def report(seconds: list[float], tokens: list[float], **more: object) -> None:
    """Prints each update's time and sampled tokens, and this process's peak memory."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    print(json.dumps({"seconds": seconds, "new_tokens": tokens, "peak_bytes": peak, **more}))
