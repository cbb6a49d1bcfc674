"""An estimate of an update's time on devices that reach their data sheets' rates."""

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp

from uniopsd.plan.costs import Costs
from uniopsd.plan.hardware import Chip
from uniopsd.plan.programs import Shapes, device_bytes

ROUND_TRIP_SECONDS = 1e-4  # assumed, for a device to tell the host and be told to go on


class Lengths(NamedTuple):
    """Of a typical episode: its turns, and the tokens of a prompt and of a response."""

    turns: int
    prompt: int
    response: int


@dataclasses.dataclass
class Roofline:
    """Arithmetic follows from the model's sizes, and all else from the compiled programs."""

    shapes: Shapes
    chip: Chip
    lengths: Lengths
    costs: Mapping[str, Costs]  # by step

    def __post_init__(self) -> None:
        self.config, self.spec = self.shapes.config, self.shapes.spec
        self.model, self.itemsize = self.spec.architecture, jnp.dtype(self.spec.dtype).itemsize
        self.episodes = self.config.rollout.tasks * self.config.rollout.group_size
        self.rows = self.episodes * self.lengths.turns
        self.row_tokens = self.lengths.prompt + self.lengths.response

    def _arithmetic(self, flops: float) -> float:
        return flops / (self.spec.mesh.size * self.chip.flops * 2 / self.itemsize)

    def _waits(self, costs: Costs, rounds: float = 1) -> float:
        """For exchanges, and for the host in the `rounds` of each loop that depends on data."""
        trips = costs.data_loops * rounds * (self.chip.platform == "gpu")
        return costs.exposed_seconds + trips * ROUND_TRIP_SECONDS

    def _packs(self, name: str, row_tokens: int) -> float:
        """The waits of all packs of a pass. The output head loops over chunks of targets."""
        tokens = max(self.shapes.pack_tokens, row_tokens)
        chunks = tokens * self.lengths.response / row_tokens / self.spec.head_tokens
        packs = self.rows * row_tokens / self.spec.replicas / tokens
        return packs * self._waits(self.costs[name], 1 + chunks)

    def rollout(self) -> float:
        """Some episode runs to the limit of turns, and all steps read a cache as long as a row."""
        (turns, prompt, response), shapes = self.lengths, self.shapes
        waves = math.ceil(self.episodes / self.spec.replicas / shapes.slots)
        bursts = max(turns * waves, self.config.env.max_turns) * math.ceil(response / shapes.burst)
        unused = device_bytes(shapes.cache()) - device_bytes(shapes.cache(self.row_tokens))
        moved = self.costs["decode"].bytes_moved - shapes.burst * unused
        prefill = self.rows * self.model.forward_flops(prompt, 0)
        decode = self.rows * self.model.forward_flops(self.row_tokens, response) - prefill
        waits = bursts * (ROUND_TRIP_SECONDS + self._waits(self.costs["decode"]))
        decoding = max(self._arithmetic(decode), bursts * moved / self.chip.bandwidth)
        return self._arithmetic(prefill) + self._packs("prefill", prompt) + decoding + waits

    def score(self) -> float:
        """Every row counts as taught, by a prefix as long as its prompt."""
        passes = [("policy", self.row_tokens)]
        passes += [("reference", self.row_tokens)] * bool(self.config.loss.kl)
        prefix = min(self.lengths.prompt, self.shapes.limits.prefix)
        passes += [("policy", self.row_tokens + prefix)] * self.shapes.taught
        return sum(
            self._arithmetic(self.rows * self.model.forward_flops(tokens, self.lengths.response))
            + self._packs(name, tokens)
            for name, tokens in passes
        )

    def learn(self) -> float:
        """The backward pass costs one forward pass for activations and one for trained weights."""
        forward = self.rows * self.model.forward_flops(self.row_tokens, self.lengths.response)
        passes = 2 + self.spec.remat + (not self.spec.lora_rank)
        steps = math.ceil(self.rows / self.config.optim.minibatch_rows)
        adamw = steps * self.costs["adamw"].bytes_moved / self.chip.bandwidth
        epoch = (
            self._arithmetic(passes * forward) + self._packs("gradient", self.row_tokens) + adamw
        )
        return self.config.optim.epochs * epoch

    def seconds(self) -> dict[str, float]:
        return {"rollout": self.rollout(), "score": self.score(), "learn": self.learn()}
