"""Losses per token. Only `logprobs` and `entropy` carry a gradient."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from uniopsd.config import LossConfig
from uniopsd.records import TopTokens

_LEAST_REST = 1e-7  # float32 cannot tell a smaller remainder from rounding
_NO_TOKEN = -100.0  # a log-probability that adds nothing to a divergence


class Targets(NamedTuple):
    """What stays fixed during an update, per token."""

    advantages: Array
    behaviour: Array  # the log-probability under the weights that the update starts from
    reference: Array  # under the starting weights; `behaviour` where `loss.kl` is 0
    teacher: Array  # under the teacher; `behaviour` on an untaught row
    # What only some settings need. See `minibatches`.
    policy_weight: Array | None = None  # of the surrogate
    weight: Array | None = None  # of all terms
    row: Array | None = None  # tells a lane's rows apart, whose tokens lie side by side
    auxiliary_weight: Array | None = None
    auxiliary_row: Array | None = None  # as `row`, for an auxiliary loss that asks for it
    top: TopTokens | None = None  # the teacher's, likewise


class Top(NamedTuple):
    """Log-probabilities of the teacher's k likeliest tokens, and last of all others together.

    Both are [..., token, k + 1], and only `student` carries a gradient.
    """

    teacher: Array
    student: Array

    @classmethod
    def of(cls, teacher: TopTokens, student_logprobs: Array) -> "Top":
        """From the teacher's tokens, and the student's log-probabilities of the same."""

        def with_rest(logprobs: Array) -> Array:
            logprobs = jnp.where(teacher.ids >= 0, logprobs, _NO_TOKEN)
            rest = 1 - jnp.exp(logprobs).sum(-1, keepdims=True)
            return jnp.concatenate([logprobs, jnp.log(jnp.maximum(rest, _LEAST_REST))], -1)

        return cls(with_rest(teacher.logprobs), with_rest(student_logprobs))


# (logprobs, targets, config.loss) -> a loss for each token, already weighted. It also gets `row`
# and `top`, if it has parameters of those names.
AuxiliaryLoss = Callable[..., Array]


def asked_by(auxiliary: AuxiliaryLoss | None) -> list[str]:
    """Which of `row` and `top` a loss takes. One that has a value for it means something else."""
    parameters = list(inspect.signature(auxiliary).parameters.values()) if auxiliary else []
    return [
        parameter.name
        for parameter in parameters[3:]
        if parameter.name in ("row", "top")
        and (parameter.default is None or parameter.default is parameter.empty)
    ]


def clipped_surrogate(ratio: Array, advantages: Array, config: LossConfig) -> Array:
    """PPO's objective, with the dual clip's floor under negative advantages."""
    clipped = jnp.clip(ratio, 1 - config.clip, 1 + (config.clip_high or config.clip))
    surrogate = jnp.minimum(ratio * advantages, clipped * advantages)
    floored = jnp.maximum(surrogate, config.dual_clip * advantages)
    return jnp.where(advantages < 0, floored, surrogate)


@jax.vmap
def row_mean(values: Array, row: Array) -> Array:
    """For each token of [lane, token], the mean of `values` over the tokens of its row."""
    segments = jnp.cumsum(jnp.diff(row, prepend=row[:1]) != 0)
    total = jax.ops.segment_sum(values, segments, len(row))[segments]
    count = jax.ops.segment_sum(jnp.ones_like(values), segments, len(row))[segments]
    return total / count


def _row_ratio(drift: Array, row: Array) -> Array:
    """A row's geometric mean of ratios, whose gradient goes through each token alone."""
    fixed = jax.lax.stop_gradient(drift)
    return jnp.exp(drift - fixed + jnp.minimum(row_mean(fixed, row), 10))


def _kl(first: Array, second: Array) -> Array:
    return (jnp.exp(first) * (first - second)).sum(-1)


def forward_kl(top: Top) -> Array:
    """KL(teacher ‖ student), which makes the student cover all that the teacher would say."""
    return _kl(top.teacher, top.student)


def reverse_kl(top: Top) -> Array:
    """KL(student ‖ teacher), which keeps the student from what the teacher would not say."""
    return _kl(top.student, top.teacher)


def jensen_shannon(top: Top) -> Array:
    """The mean of both models' KL to their even mixture. It is at most log 2."""
    mixture = jnp.logaddexp(top.teacher, top.student) - jnp.log(2)
    return (_kl(top.teacher, mixture) + _kl(top.student, mixture)) / 2


def reference_kl(logprobs: Array, reference: Array) -> Array:
    """The k3 estimate. The inner clip keeps exp from overflowing into a NaN gradient."""
    difference = jnp.clip(reference - logprobs, -20, 20)
    return jnp.minimum(jnp.expm1(difference) - difference, 10)


@dataclasses.dataclass(frozen=True)
class PolicyLoss:
    """PPO's loss for each token. A call gives "total", which is minimised, and its parts."""

    config: LossConfig
    auxiliary: AuxiliaryLoss | None = None
    policy_weight: float = 1.0

    def __call__(
        self,
        logprobs: Array,
        entropy: Array,
        targets: Targets,
        top_logprobs: Array | None = None,  # the policy's, of the ids in `targets.top`
    ) -> dict[str, Array]:
        config = self.config
        drift = logprobs - targets.behaviour
        if targets.row is None:
            ratio = jnp.exp(jnp.minimum(drift, 20))
        else:
            ratio = _row_ratio(drift, targets.row)
        surrogate = clipped_surrogate(ratio, targets.advantages, config)
        terms = {"clip_fraction": surrogate < ratio * targets.advantages, "behaviour_kl": -drift}
        if targets.policy_weight is not None:
            surrogate *= targets.policy_weight
        terms |= {"policy": -surrogate, "entropy": entropy}

        total = -self.policy_weight * surrogate - config.entropy * entropy
        if config.kl:
            terms["kl"] = reference_kl(logprobs, targets.reference)
            total += config.kl * terms["kl"]
        if self.auxiliary:
            terms["auxiliary"] = self._auxiliary(logprobs, targets, top_logprobs)
            total += terms["auxiliary"]
        if targets.weight is not None:
            total *= targets.weight
        return terms | {"total": total}

    def _auxiliary(self, logprobs: Array, targets: Targets, top_logprobs: Array | None) -> Array:
        assert self.auxiliary
        offered: dict[str, Any] = {"row": targets.auxiliary_row, "top": None}
        if targets.top is not None and top_logprobs is not None:
            offered["top"] = Top.of(targets.top, top_logprobs)
        asked = {name: offered[name] for name in asked_by(self.auxiliary)}
        loss = self.auxiliary(logprobs, targets, self.config, **asked)
        return loss if targets.auxiliary_weight is None else targets.auxiliary_weight * loss


def imitation_loss(logprobs: Array, entropy: Array, targets: tuple[()]) -> dict[str, Array]:
    """Supervised learning's cross-entropy."""
    return {"total": -logprobs}
