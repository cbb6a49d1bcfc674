"""An estimate of an update's time on devices that reach their data sheets' rates."""

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp

from uniopsd.model.architecture import Architecture
from uniopsd.model.recurrent_state import abstract_state
from uniopsd.text.chat import Limits
from uniopsd.tools.plan.costs import Costs
from uniopsd.tools.plan.hardware import Chip
from uniopsd.tools.plan.programs import Shapes, device_bytes

ROUND_TRIP_SECONDS = 1e-4  # assumed, for a device to tell the host and be told to go on

_RESPONSE_SPREAD = 0.4  # the deviation of real responses' lengths, over their mean
_PASSES_OVER_STATE = 3  # A step reads it to find the update, and reads and writes it to add that.


def tokens_per_step(drafts: int) -> float:
    """A fit to what `benchmarks.sampler.acceptance` measures."""
    return 1 + 0.87 * (1 - 0.5**drafts)


class RolloutCounts(NamedTuple):
    steps: int  # decode steps, one after another
    prompt_tokens: int  # before shared prefixes are taken off
    chunked: bool  # whether prompts ride in the decode steps


class Lengths(NamedTuple):
    """Of a typical episode: its turns, and the tokens of a prompt and of a response."""

    turns: int
    prompt: int
    response: int

    @classmethod
    def typical(cls, max_turns: int, limits: Limits) -> "Lengths":
        """Such shares of the limits as recorded ALFWorld episodes take, with real responses."""
        means = max_turns * 32 / 50, limits.prompt * 467 / 2048, limits.response * 238 / 512
        return cls(*(max(round(mean), 1) for mean in means))


@dataclasses.dataclass
class Roofline:
    """Arithmetic follows from the model's sizes, and all else from the compiled programs."""

    shapes: Shapes
    chip: Chip
    lengths: Lengths
    costs: Mapping[str, Costs]  # by step

    def __post_init__(self) -> None:
        self.config = self.shapes.config
        self.spec = self.shapes.spec
        self.model = self.spec.architecture
        self.itemsize = jnp.dtype(self.spec.dtype).itemsize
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
        """A decode step takes as long as its bytes or its arithmetic. Packed prefills add more."""
        sampler = self.shapes.sampler
        costs = self.costs["decode"]
        counts = self.rollout_counts()
        # All that a step moves beside the weights and the recurrent state grows with the pool.
        state = device_bytes(abstract_state(sampler.spec, sampler.slots))
        fixed = device_bytes(self.shapes.snapshot) + _PASSES_OVER_STATE * state
        live_blocks = sampler.slots * math.ceil(self.row_tokens / sampler.block_size)
        pool_share = min(max(live_blocks, sampler.pool_sizes[0]) / sampler.pool_sizes[-1], 1)
        moved = fixed + (costs.bytes_moved / sampler.burst - fixed) * pool_share
        step_tokens = sampler.spec.replicas * sampler.step(sampler.slots, prompts_wait=False).tokens
        arithmetic = self._arithmetic(step_tokens * self.model.forward_flops(1, 1))
        seconds = counts.steps * max(moved / self.chip.bandwidth, arithmetic)
        seconds += counts.steps / sampler.burst * self._waits(costs)
        if not counts.chunked:
            seconds += self._arithmetic(
                self.rows * self.model.forward_flops(self.lengths.prompt, 0)
            )
            seconds += self._packs("prefill", self.lengths.prompt)
        return seconds

    def rollout_counts(self) -> RolloutCounts:
        """Some episodes run to the limit of turns, and the wordiest of them ends last."""
        turns, prompt, response = self.lengths
        sampler = self.shapes.sampler
        step = sampler.step(sampler.slots)
        waves = math.ceil(self.episodes / sampler.spec.replicas / sampler.slots)
        turns_in_series = max(turns * waves, self.config.env.max_turns)
        # The largest of n normal values lies about √(2 ln n) deviations above their mean.
        luck = _RESPONSE_SPREAD * math.sqrt(2 * math.log(self.episodes) / turns_in_series)
        slowest_response = min(response * (1 + luck), max(response, sampler.limits.response))
        steps_per_turn = slowest_response / tokens_per_step(step.drafts)
        chunked = prompt <= step.context and sampler.slots * prompt <= step.chunk * steps_per_turn
        if chunked:
            steps_per_turn += prompt / step.chunk
        # A response ends within a burst, and its episode sits out those launched meanwhile.
        steps_per_turn += sampler.burst * (1 + sampler.spec.backend.lookahead)
        return RolloutCounts(round(turns_in_series * steps_per_turn), self.rows * prompt, chunked)

    def score(self) -> float:
        """Every row counts as taught, by a prefix as long as its prompt."""
        shapes = self.shapes
        seconds = self._scoring_pass("policy", self.model, self.row_tokens)
        if self.config.loss.kl:
            seconds += self._scoring_pass("reference", self.model, self.row_tokens)
        if shapes.taught:
            program = "teacher" if "teacher" in self.costs else "policy"
            teacher = shapes.teacher or shapes.spec
            tokens = self.row_tokens + min(self.lengths.prompt, shapes.longest_context)
            seconds += self._scoring_pass(program, teacher.architecture, tokens)
        return seconds

    def _scoring_pass(self, program: str, model: Architecture, row_tokens: int) -> float:
        flops = self.rows * model.forward_flops(row_tokens, self.lengths.response)
        return self._arithmetic(flops) + self._packs(program, row_tokens)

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
