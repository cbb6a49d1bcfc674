"""Advantage rules: the equations put together for each method, and the paper's diagnostics."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from uniopsd.config import CreditConfig
from uniopsd.credit import equations as eq
from uniopsd.credit import statistics as stats
from uniopsd.credit.equations import Controller
from uniopsd.credit.rows import Rows
from uniopsd.credit.statistics import PerRow, PerToken, RowSet, Scalar


class Evidence(NamedTuple):
    """All that a rule may draw on."""

    rows: Rows
    update: Int[Array, ""]  # m
    correlation: Scalar  # ρ̂, from earlier updates
    episode: PerRow  # A^E
    outcome: PerRow  # A^S
    hindsight: PerRow  # A^T
    scale: Scalar  # s
    varied: RowSet  # ℰ
    taught: RowSet  # 𝒯
    z_outcome: PerRow
    z_hindsight: PerRow


class Credit(NamedTuple):
    """A rule's verdict. The arrays are a row's credit fields."""

    episode_credit: PerRow
    outcome_credit: PerRow
    hindsight_credit: PerRow
    outcome_weight: PerRow
    fused_credit: PerRow
    advantages: PerToken
    metrics: dict[str, Scalar]  # NaN where undefined


Rule = Callable[[Evidence, CreditConfig], Credit]


def _gather_evidence(
    rows: Rows, controller: Controller, update: Array, config: CreditConfig
) -> Evidence:
    outcome = eq.step_credit(rows, config)
    varied, taught = eq.availability(rows)
    hindsight, scale = eq.hindsight_credit(rows, outcome, taught, config)
    both = varied & taught
    return Evidence(
        rows,
        update,
        eq.shrunken_correlation(controller, config),
        eq.episode_credit(rows, config),
        outcome,
        hindsight,
        scale,
        varied,
        taught,
        eq.relative_precision(eq.outcome_precision(rows, config), varied, both, config),
        eq.relative_precision(eq.hindsight_precision(rows, scale, config), taught, both, config),
    )


def _fused(e: Evidence, weight: PerRow, config: CreditConfig, **metrics: Scalar) -> Credit:
    weight = weight if config.fusion else jnp.ones_like(weight)
    fused = eq.fuse(weight, e.outcome, e.hindsight)
    strength = eq.modulation_strength(e.update, config.lambda_0, config.decay_updates)
    step = eq.modulate(fused, eq.token_weight(fused, e.rows.gaps, config), strength)
    advantages, metrics = e.episode[:, None] + step, {"modulation": strength, **metrics}
    return Credit(e.episode, e.outcome, e.hindsight, weight, fused, advantages, metrics)


def uniopsd(e: Evidence, config: CreditConfig) -> Credit:
    """The lagged correlation sets the mixing level, and local precision adjusts it."""
    level = eq.global_weight(e.correlation, config)
    weight = eq.outcome_weight(level, e.z_outcome, e.z_hindsight, e.varied, e.taught, config)
    return _fused(e, weight, config, rho_used=e.correlation, global_weight=level)


def frozen_rho(e: Evidence, config: CreditConfig) -> Credit:
    """UniOPSD with ρ₀ in place of the shrunken correlation."""
    return uniopsd(e._replace(correlation=jnp.float32(config.rho_0)), config)


def invvar(e: Evidence, config: CreditConfig) -> Credit:
    """Local precision alone."""
    return _fused(
        e, eq.inverse_variance_weight(e.z_outcome, e.z_hindsight, e.taught, config), config
    )


def gigpo(e: Evidence, config: CreditConfig) -> Credit:
    """A^E + A^S, which is UniOPSD with c = 1 and λ = 0."""
    return _fused(e, jnp.ones_like(e.outcome), dataclasses.replace(config, lambda_0=0.0))


def grpo(e: Evidence, config: CreditConfig) -> Credit:
    """The episode return, standardised over the task's rows. There is no step credit."""
    episode = eq.episode_credit(e.rows, dataclasses.replace(config, mode="mean_std_norm"))
    zero = jnp.zeros_like(episode)
    advantages = jnp.broadcast_to(episode[:, None], e.rows.gaps.shape)
    return Credit(episode, zero, zero, zero + 1, zero, advantages, {})


def rlsd(e: Evidence, config: CreditConfig) -> Credit:
    """GRPO under token modulation."""
    credit = grpo(e, config)
    strength = eq.modulation_strength(e.update, config.lambda_0, config.decay_updates)
    weight = eq.token_weight(credit.episode_credit, e.rows.gaps, config)
    advantages = eq.modulate(credit.episode_credit, weight, strength)
    return credit._replace(advantages=advantages, metrics={"modulation": strength})


def stepopsd(e: Evidence, config: CreditConfig) -> Credit:
    """GRPO with each span modulated, then scaled towards its episode's mean magnitude."""
    credit, rows = grpo(e, config), e.rows
    strength = eq.modulation_strength(e.update, config.span_lambda_0, config.span_decay_updates)
    weight = 2 * jax.nn.sigmoid(jnp.sign(credit.episode_credit)[:, None] * rows.gaps)
    weight = jnp.clip(weight, 1 - config.span_alpha, 1 + config.span_alpha)
    shaped = eq.modulate(credit.episode_credit, weight, strength)

    has_span, magnitude = rows.span.any(-1), stats.mean(jnp.abs(shaped), rows.span)
    spans = stats.group_size(rows.episode, has_span)
    typical = stats.group_sum(magnitude, rows.episode, has_span) / jnp.maximum(spans, 1)
    budget = typical / (magnitude + config.epsilon)
    budget = jnp.clip(budget, 1 / config.span_budget, config.span_budget)
    budget = jnp.where((spans >= 2) & (strength > 0), budget, 1.0)
    advantages = jnp.where(rows.span, shaped * budget[:, None], credit.advantages)
    return credit._replace(advantages=advantages, metrics={"modulation": strength})


def _diagnostics(e: Evidence, credit: Credit) -> dict[str, Scalar]:
    real, both = e.rows.real, e.varied & e.taught
    disagree = jnp.sign(e.outcome) != jnp.sign(e.hindsight)
    return {
        "correlation": stats.pearson(e.outcome, e.hindsight, both),
        "disagreement": jnp.where(both.any(), stats.mean(disagree, both), jnp.nan),
        "availability": stats.mean(both, real),
        "mean_weight": stats.mean(credit.outcome_weight, real),
        "rescued": stats.mean((e.outcome == 0) & (credit.fused_credit != 0), real),
        "taught": stats.mean(e.taught, real),
        "scale": jnp.where(e.taught.any(), e.scale, jnp.nan),
    }


@functools.partial(jax.jit, static_argnames=("rule", "config"))
def assign_credit(
    rows: Rows,
    controller: Controller,
    update: int | Array,
    rule: Rule = uniopsd,
    config: CreditConfig = CreditConfig(),  # noqa: B008 (frozen)
) -> tuple[Credit, Controller]:
    """One update's credit, and the controller for the next. `update` counts from 1."""
    evidence = _gather_evidence(rows, controller, jnp.asarray(update), config)
    credit = rule(evidence, config)
    metrics = credit.metrics | _diagnostics(evidence, credit)
    measured = (evidence.varied & evidence.taught).sum()
    controller = eq.advance_controller(controller, metrics["correlation"], measured, config)
    metrics["rho_average"] = jnp.where(controller.rows > 0, controller.average, jnp.nan)
    advantages = jnp.where(rows.tokens, credit.advantages, 0.0)
    return credit._replace(advantages=advantages, metrics=metrics), controller
