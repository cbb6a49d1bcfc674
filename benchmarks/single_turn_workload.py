"""One single-turn GRPO update of a real model, as both trainers are given it."""

import json
import resource
import sys
import zlib

MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
PROMPTS, SAMPLES, NEW_TOKENS = 2, 8, 32
LEARNING_RATE, KL = 1e-6, 0.01
UPDATES = 3  # The first is a warm-up.

_TOPICS = "a lighthouse", "a market", "a glacier", "a library", "an orchard", "a harbour", "a mine"


def prompts() -> list[str]:
    """About 60 tokens with the chat template. The answers asked for outlast the limit."""
    return [
        f"Write about {topic}: a long story of many paragraphs that tells who works there, what "
        "they see in the morning, and how the place has changed."
        for topic in (*_TOPICS, "a farm")
    ]


def reward(response: str) -> float:
    """Arbitrary, so that every group has differing returns."""
    return zlib.crc32(response.encode()) / 2**32


def report(seconds: list[float], tokens: list[float], **more: object) -> None:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    print(json.dumps({"seconds": seconds, "new_tokens": tokens, "peak_bytes": peak, **more}))
