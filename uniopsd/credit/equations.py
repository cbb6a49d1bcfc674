"""The paper's equations, one function each, in the paper's order."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from uniopsd.config import CreditConfig
from uniopsd.credit import statistics as stats
from uniopsd.credit.rows import Rows
from uniopsd.credit.statistics import Groups, PerRow, PerToken, RowSet, Scalar

jit = functools.partial(jax.jit, static_argnames="config")


class Controller(NamedTuple):
    """The correlation's history, which one update hands to the next."""

    average: Scalar  # ρ̄
    rows: Int[Array, ""]  # n_prev; 0 before the first valid measurement


def initial_controller() -> Controller:
    return Controller._make([np.float32(0), np.int32(0)])


def _normalised(returns: PerRow, groups: Groups, real: RowSet, config: CreditConfig) -> PerRow:
    centred = stats.group_centred(returns, groups, real)
    if config.mode == "mean_norm":
        return centred
    return centred / (jnp.sqrt(stats.group_variance(returns, groups, real)) + config.epsilon)


@jit
def episode_credit(rows: Rows, config: CreditConfig) -> PerRow:
    """A^E = e_k − b_x, with b_x the mean over the task's rows. A lone row has mean 0 and std 1."""
    lone = rows.episode_return / (1 if config.mode == "mean_norm" else 1 + config.epsilon)
    credit = _normalised(rows.episode_return, rows.task, rows.real, config)
    return jnp.where(rows.real & (stats.group_size(rows.task, rows.real) == 1), lone, credit)


@jit
def step_credit(rows: Rows, config: CreditConfig) -> PerRow:
    """A^S = ω (R_k − the mean over the anchor)."""
    return config.omega * _normalised(rows.step_return, rows.anchor, rows.real, config)


@jax.jit
def availability(rows: Rows) -> tuple[RowSet, RowSet]:
    """ℰ, the rows whose anchor's returns vary, and 𝒯, the rows with a nonzero gap."""
    varies = stats.group_variance(rows.step_return, rows.anchor, rows.real) > 0
    return rows.real & varies, (rows.tokens & (rows.gaps != 0)).any(-1)


@jit
def hindsight_credit(
    rows: Rows, outcome: PerRow, taught: RowSet, config: CreditConfig
) -> tuple[PerRow, Scalar]:
    """A^T = s d_k, and s: mean gaps centred on the anchor, and scaled to A^S's spread on 𝒯."""
    centred_gap = stats.group_centred(stats.mean(rows.gaps, rows.tokens), rows.anchor, rows.real)
    spread = stats.sample_std(centred_gap, taught)
    scale = stats.sample_std(outcome, taught) / (spread + config.epsilon)
    scale = jnp.where(spread > config.epsilon, scale, 0.0)
    return scale * centred_gap, scale


@jit
def outcome_precision(rows: Rows, config: CreditConfig) -> PerRow:
    """p^S = n_k / max(v^R, ε)."""
    variance = stats.group_variance(rows.step_return, rows.anchor, rows.real)
    return stats.group_size(rows.anchor, rows.real) / jnp.maximum(variance, config.epsilon)


@jit
def hindsight_precision(rows: Rows, scale: Scalar, config: CreditConfig) -> PerRow:
    """p^T = 1 / max(s² v^δ / L, ε)."""
    variance = stats.mean(stats.centred(rows.gaps, rows.tokens) ** 2, rows.tokens)
    length = jnp.maximum(rows.tokens.sum(-1), 1)
    return 1 / jnp.maximum(scale**2 * variance / length, config.epsilon)


@jit
def relative_precision(
    precision: PerRow, available: RowSet, both: RowSet, config: CreditConfig
) -> PerRow:
    """z: a precision over its median on ℬ, or on its own rows if ℬ is empty; 0 if unavailable."""
    median = stats.lower_median(precision, jnp.where(both.any(), both, available))
    return jnp.where(available, precision / jnp.maximum(median, config.epsilon), 0.0)


@jit
def shrunken_correlation(controller: Controller, config: CreditConfig) -> Scalar:
    """ρ̂ = max(0, ρ̄ − κ / √(H n_prev)), from earlier updates alone."""
    horizon = 1 / (1 - config.beta)
    shrinkage = config.kappa / jnp.sqrt(horizon * jnp.maximum(controller.rows, 1))
    return jnp.where(controller.rows > 0, jnp.maximum(controller.average - shrinkage, 0.0), 0.0)


@jit
def global_weight(correlation: Scalar, config: CreditConfig) -> Scalar:
    """c̄ = u (u − q) / (u² − 2uq + q), with q = min(ρ̂², u (1 − η))."""
    u = config.u
    # u − q is formed directly: at the cap it is uη, which q itself cannot carry in float32.
    margin = jnp.maximum(u - correlation**2, u * config.eta)
    denominator = u * margin + (u - margin) * (1 - u)
    return jnp.where(denominator > 0, jnp.clip(u * margin / denominator, 0, 1), 1.0)


@jit
def outcome_weight(
    level: Scalar,
    z_outcome: PerRow,
    z_hindsight: PerRow,
    varied: RowSet,
    taught: RowSet,
    config: CreditConfig,
) -> PerRow:
    """c_k: the odds of c̄ times z^S / z^T on ℬ, c̄ on 𝒯 alone, and 1 elsewhere."""
    odds = level / jnp.maximum(1 - level, config.epsilon) * z_outcome
    joint = odds / jnp.maximum(odds + z_hindsight, config.epsilon)
    weight = jnp.clip(jnp.where(varied, joint, level), 0, 1)
    return jnp.where(taught & (level < 1 - config.eta), weight, 1.0)


@jit
def inverse_variance_weight(
    z_outcome: PerRow, z_hindsight: PerRow, taught: RowSet, config: CreditConfig
) -> PerRow:
    """The ablation's c_k = z^S / (z^S + z^T), and 1 without a teacher."""
    return jnp.where(taught, z_outcome / jnp.maximum(z_outcome + z_hindsight, config.epsilon), 1.0)


@jax.jit
def fuse(weight: PerRow, outcome: PerRow, hindsight: PerRow) -> PerRow:
    """F = c A^S + (1 − c) A^T."""
    return weight * outcome + (1 - weight) * hindsight


@jit
def advance_controller(
    controller: Controller, correlation: Scalar, rows: Int[Array, ""], config: CreditConfig
) -> Controller:
    """ρ̄ ← β ρ̄ + (1 − β) ρ. The first measurement sets ρ̄, and an undefined one changes nothing."""
    moved = config.beta * controller.average + (1 - config.beta) * correlation
    valid = jnp.isfinite(correlation)
    return Controller(
        jnp.where(valid, jnp.where(controller.rows > 0, moved, correlation), controller.average),
        jnp.where(valid, rows, controller.rows),
    )


@jax.jit
def modulation_strength(update: Int[Array, ""], initial: float, duration: int) -> Scalar:
    """λ_m = λ₀ max(1 − m / T_decay, 0), with m counted from 1."""
    return initial * jnp.maximum(duration - update, 0) / duration


@jit
def token_weight(credit: PerRow, gaps: PerToken, config: CreditConfig) -> PerToken:
    """w = clip(exp(sign(F) δ), 1 − ε_w, 1 + ε_w)."""
    weight = jnp.exp(jnp.sign(credit)[:, None] * gaps)
    return jnp.clip(weight, 1 - config.epsilon_w, 1 + config.epsilon_w)


@jax.jit
def modulate(credit: PerRow, weight: PerToken, strength: Scalar) -> PerToken:
    """F (1 − λ + λ w), written so that w = 1 gives exactly F."""
    return credit[:, None] * (1 + strength * (weight - 1))
