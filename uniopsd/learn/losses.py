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


AuxiliaryLoss = Callable[[Array, Targets, LossConfig], Array]  # already weighted


def clipped_surrogate(ratio: Array, advantages: Array, config: LossConfig) -> Array:
    """PPO's objective, with the dual clip's floor under negative advantages."""
    clipped = jnp.clip(ratio, 1 - config.clip, 1 + config.clip)
    surrogate = jnp.minimum(ratio * advantages, clipped * advantages)
    floored = jnp.maximum(surrogate, config.dual_clip * advantages)
    return jnp.where(advantages < 0, floored, surrogate)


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

    def __call__(self, logprobs: Array, entropy: Array, targets: Targets) -> dict[str, Array]:
        config, drift = self.config, logprobs - targets.behaviour
        ratio = jnp.exp(jnp.minimum(drift, 20))
        surrogate = clipped_surrogate(ratio, targets.advantages, config)
        terms = {
            "policy": -surrogate,
            "entropy": entropy,
            "clip_fraction": surrogate < ratio * targets.advantages,
            "behaviour_kl": -drift,
        }
        total = -self.policy_weight * surrogate - config.entropy * entropy
        if config.kl:
            terms["kl"] = reference_kl(logprobs, targets.reference)
            total += config.kl * terms["kl"]
        if self.auxiliary:
            terms["auxiliary"] = self.auxiliary(logprobs, targets, config)
            total += terms["auxiliary"]
        return terms | {"total": total}


def imitation_loss(logprobs: Array, entropy: Array, targets: tuple[()]) -> dict[str, Array]:
    return {"total": -logprobs}
