"""An estimate of an update's time on devices that reach their data sheets' rates."""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp

from uniopsd.plan.hardware import Chip
from uniopsd.plan.programs import Shapes, device_bytes


class Lengths(NamedTuple):
    """Of a typical episode: its turns, and the tokens of a prompt and of a response."""

    turns: int
    prompt: int
    response: int


@dataclasses.dataclass
class Roofline:
    """A step takes as long as the slowest of arithmetic, memory traffic and exchange."""

    shapes: Shapes
    chip: Chip
    lengths: Lengths

    def __post_init__(self) -> None:
        self.config, self.spec = self.shapes.config, self.shapes.spec
        self.model, self.itemsize = self.spec.architecture, jnp.dtype(self.spec.dtype).itemsize
        self.episodes = self.config.rollout.tasks * self.config.rollout.group_size
        self.rows = self.episodes * self.lengths.turns
        self.row_tokens = self.lengths.prompt + self.lengths.response
        self.snapshot_bytes = device_bytes(self.shapes.snapshot)

    def _forward_flops(self, tokens: int, targets: int) -> int:
        model = self.model
        matrices = sum(map(math.prod, model.projections.values()))
        attention = model.heads * model.head_dim * tokens
        head = model.vocab * model.width
        return 2 * (model.layers * (matrices + attention) * tokens + head * targets)

    def _seconds(self, flops: float = 0, read: float = 0, exchanged: float = 0) -> float:
        """`flops` are of all devices; bytes are of one, and as if it held no part of them."""
        chip, remote = self.chip, 1 - 1 / self.spec.replicas
        arithmetic = flops / (self.spec.mesh.size * chip.flops * 2 / self.itemsize)
        return max(arithmetic, read / chip.bandwidth, remote * exchanged / chip.link)

    def _packs(self, row_tokens: int) -> float:
        return (
            self.rows * row_tokens / self.spec.replicas / max(self.shapes.pack_tokens, row_tokens)
        )

    def rollout(self) -> float:
        turns, prompt, response = self.lengths
        model, slots = self.model, self.config.rollout.slots
        prefill = self.rows * self._forward_flops(prompt, 0)
        steps = turns * response * math.ceil(self.episodes / self.spec.replicas / slots)
        cached = 2 * model.layers * model.kv_heads * model.head_dim * self.itemsize
        cache_read = self.rows * response * (prompt + response / 2) * cached / self.spec.mesh.size
        decode = self.rows * self._forward_flops(self.row_tokens, response) - prefill
        return self._seconds(prefill) + self._seconds(
            decode, steps * self.snapshot_bytes + cache_read
        )

    def score(self) -> float:
        """Every row counts as taught, by a prefix as long as its prompt."""
        passes = [self.row_tokens] * (1 + bool(self.config.loss.kl))
        if self.shapes.taught:
            passes.append(self.row_tokens + min(self.lengths.prompt, self.shapes.limits.prefix))
        return sum(
            self._seconds(
                self.rows * self._forward_flops(tokens, self.lengths.response),
                exchanged=self._packs(tokens) * self.snapshot_bytes,
            )
            for tokens in passes
        )

    def learn(self) -> float:
        """The backward pass costs one forward pass for activations and one for trained weights."""
        spec, trained = self.spec, device_bytes(self.shapes.state["weights"])
        forward = self.rows * self._forward_flops(self.row_tokens, self.lengths.response)
        passes = 2 + spec.remat
        exchanged = passes * self.snapshot_bytes + trained * spec.replicas
        gradients = self._seconds(
            (passes + (not spec.lora_rank)) * forward,
            exchanged=self._packs(self.row_tokens) * exchanged,
        )
        steps = math.ceil(self.rows / self.config.optim.minibatch_rows)
        return gradients + self._seconds(read=steps * 7 * trained)  # AdamW reads 4 and writes 3.

    def seconds(self) -> dict[str, float]:
        return {"rollout": self.rollout(), "score": self.score(), "learn": self.learn()}
