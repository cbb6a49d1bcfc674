"""Losses per token. Only `logprobs` and `entropy` carry a gradient."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from uniopsd.config import LossConfig


class Targets(NamedTuple):
    """What stays fixed during an update, per token."""

    advantages: Array
    behaviour: Array
    reference: Array
    teacher: Array


class Weighted(NamedTuple):
    """Targets, and what only some settings need for each token. See `minibatches`."""

    targets: Targets
    policy_weight: Array | None = None  # of the surrogate
    weight: Array | None = None  # of all terms
    row: Array | None = None  # tells a lane's rows apart, whose tokens lie side by side


AuxiliaryLoss = Callable[[Array, Targets, LossConfig], Array]  # already weighted


def clipped_surrogate(ratio: Array, advantages: Array, config: LossConfig) -> Array:
    """PPO's objective, with the dual clip's floor under negative advantages."""
    clipped = jnp.clip(ratio, 1 - config.clip, 1 + (config.clip_high or config.clip))
    surrogate = jnp.minimum(ratio * advantages, clipped * advantages)
    floored = jnp.maximum(surrogate, config.dual_clip * advantages)
    return jnp.where(advantages < 0, floored, surrogate)


@jax.vmap
def _row_ratio(drift: Array, row: Array) -> Array:
    """GSPO: a row's geometric mean of ratios, whose gradient goes through each token alone."""
    rows, fixed = jnp.cumsum(jnp.diff(row, prepend=row[:1]) != 0), jax.lax.stop_gradient(drift)
    total, count = (
        jax.ops.segment_sum(x, rows, len(row))[rows] for x in (fixed, jnp.ones_like(fixed))
    )
    return jnp.exp(drift - fixed + jnp.minimum(total / count, 10))


def reference_kl(logprobs: Array, reference: Array) -> Array:
    """The k3 estimate. The inner clip keeps exp from overflowing into a NaN gradient."""
    difference = jnp.clip(reference - logprobs, -20, 20)
    return jnp.minimum(jnp.expm1(difference) - difference, 10)


def gated_distillation(logprobs: Array, targets: Targets, config: LossConfig) -> Array:
    """SDAR: raises the tokens that the teacher likes better than the current policy does."""
    gap = targets.teacher - logprobs
    return config.gated * jax.nn.sigmoid(config.gate_beta * jax.lax.stop_gradient(gap)) * gap


def ungated_distillation(logprobs: Array, targets: Targets, config: LossConfig) -> Array:
    """GRPO+OPSD as published: the gate is 0.5, so the gradient ignores the teacher."""
    return gated_distillation(logprobs, targets, dataclasses.replace(config, gate_beta=0.0))


def weighted_reverse_kl(logprobs: Array, targets: Targets, config: LossConfig) -> Array:
    """Skill-SD: k3 towards the teacher, times the policy ratio, with a gradient through both."""
    excess = logprobs - targets.teacher
    ratio = jnp.exp(jnp.minimum(logprobs - targets.behaviour, 10))
    return config.skill_sd * ratio * (jnp.expm1(jnp.minimum(-excess, 20)) + excess)


@dataclasses.dataclass(frozen=True)
class PolicyLoss:
    """Gives "total", which is minimised, and its parts."""

    config: LossConfig
    auxiliary: AuxiliaryLoss | None = None
    policy_weight: float = 1.0

    def __call__(
        self, logprobs: Array, entropy: Array, targets: Targets | Weighted
    ) -> dict[str, Array]:
        targets, policy_weight, weight, row = (
            targets if isinstance(targets, Weighted) else Weighted(targets)
        )
        config, drift = self.config, logprobs - targets.behaviour
        ratio = jnp.exp(jnp.minimum(drift, 20)) if row is None else _row_ratio(drift, row)
        surrogate = clipped_surrogate(ratio, targets.advantages, config)
        terms = {"clip_fraction": surrogate < ratio * targets.advantages, "behaviour_kl": -drift}
        surrogate *= 1 if policy_weight is None else policy_weight
        terms |= {"policy": -surrogate, "entropy": entropy}
        total = -self.policy_weight * surrogate - config.entropy * entropy
        if config.kl:
            terms["kl"] = reference_kl(logprobs, targets.reference)
            total += config.kl * terms["kl"]
        if self.auxiliary:
            terms["auxiliary"] = self.auxiliary(logprobs, targets, config)
            total += terms["auxiliary"]
        return terms | {"total": total if weight is None else total * weight}


def imitation_loss(logprobs: Array, entropy: Array, targets: tuple[()]) -> dict[str, Array]:
    return {"total": -logprobs}
