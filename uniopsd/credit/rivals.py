"""The advantage rules of methods that the paper does not compare with."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from uniopsd.config import CreditConfig
from uniopsd.credit import equations as eq
from uniopsd.credit import statistics as stats
from uniopsd.credit.rows import Rows
from uniopsd.credit.rules import Credit, Evidence, grpo
from uniopsd.credit.statistics import Groups, PerRow, RowSet

_TINY = 1e-8  # ADRS's stability constant


def _given(rows: Rows, *names: str) -> Any:
    if missing := [name for name in names if getattr(rows, name, None) is None]:
        raise ValueError(
            f"This rule reads the rows' `{missing[0]}`. See the arguments of make_rows."
        )
    return [getattr(rows, name) for name in names]


def _credit(e: Evidence, episode: PerRow, step: PerRow | None = None) -> Credit:
    zero = jnp.zeros_like(episode)
    step = zero if step is None else step
    advantages = jnp.broadcast_to((episode + step)[:, None], e.rows.gaps.shape)
    return Credit(episode, step, zero, zero + 1, step, advantages, {})


def _mean(values: PerRow, groups: Groups, real: RowSet) -> PerRow:
    return stats.group_sum(values, groups, real) / jnp.maximum(stats.group_size(groups, real), 1)


def _standardised(values: PerRow, groups: Groups, real: RowSet, epsilon: float) -> PerRow:
    """By the population's deviation."""
    centred = stats.group_centred(values, groups, real)
    return centred / (jnp.sqrt(_mean(centred**2, groups, real)) + epsilon)


def dr_grpo(e: Evidence, config: CreditConfig) -> Credit:
    """GRPO without the division by the returns' deviation."""
    return _credit(e, eq.episode_credit(e.rows, dataclasses.replace(config, mode="mean_norm")))


def rloo(e: Evidence, config: CreditConfig) -> Credit:
    """A row's return less the mean of its task's other rows."""
    count = stats.group_size(e.rows.task, e.rows.real)
    return _credit(e, dr_grpo(e, config).episode_credit * count / jnp.maximum(count - 1, 1))


def _decayed_sums(values: PerRow, previous: Groups, gamma: float) -> PerRow:
    """C_k = γ C_(k−1) + E_k. Each round doubles the turns that a row has summed."""
    for doubling in range(len(values).bit_length()):
        values += jnp.where(previous >= 0, gamma ** (2**doubling) * values[previous], 0.0)
        previous = jnp.where(previous >= 0, previous[previous], -1)
    return values


def agentopsd(e: Evidence, config: CreditConfig) -> Credit:
    """GRPO over episodes, weighted by how far each turn moves the belief in success."""
    rows, (previous, won) = e.rows, _given(e.rows, "previous", "won")
    first, outcome = rows.real & (previous < 0), won.astype(jnp.float32)
    prior = _mean(outcome, rows.task, first)
    spread = jnp.sqrt(stats.group_variance(outcome, rows.task, first))
    advantage = jnp.where(rows.real, (outcome - prior) / (spread + config.epsilon), 0.0)

    prior = jnp.clip(prior, 1e-4, 1 - 1e-4)
    evidence = _decayed_sums(rows.gaps.sum(-1), previous, config.belief_gamma)
    odds = jnp.log(prior) - jnp.log1p(-prior)
    # The start goes through the same rounding, so that no evidence is exactly no revision.
    start, belief = (jnp.clip(jax.nn.sigmoid(odds + x), 1e-6, 1 - 1e-6) for x in (0, evidence))
    revision = belief - jnp.where(first, start, belief[previous])
    z = _standardised(revision, rows.episode, rows.real, config.epsilon)
    weight = config.belief_radius * jnp.clip(jnp.sign(advantage) * z, -1, 1)
    return _credit(e, advantage, advantage * config.belief_strength * weight)


def _gate(rows: Rows, teacher: Array) -> PerRow:
    """Whether the task's rows that the teacher likes better also earned more."""
    liking = stats.mean(teacher, rows.tokens)
    share = jax.nn.sigmoid(liking - stats.mean(liking, rows.real))
    liked, disliked = (
        stats.group_sum(x * rows.episode_return, rows.task, rows.real)
        / (stats.group_sum(x, rows.task, rows.real) + _TINY)
        for x in (share, 1 - share)
    )
    return jax.nn.sigmoid(2 * (liked - disliked))


def adrs(e: Evidence, config: CreditConfig) -> Credit:
    """GRPO plus, within a window of updates, a small term for the tokens that the teacher likes."""
    rows, (teacher,), credit = e.rows, _given(e.rows, "teacher"), grpo(e, config)
    centred = stats.centred(teacher, rows.tokens)
    x = centred / (jnp.sqrt(stats.mean(centred**2, rows.tokens))[:, None] + _TINY)
    reward = config.token_eta * _gate(rows, teacher)[:, None] * x  # It sums to 0 on each row.
    squares, count = (
        stats.group_sum(y.sum(-1), rows.task, rows.real) for y in (reward**2, rows.tokens)
    )
    z = reward / jnp.sqrt(squares / jnp.maximum(count - 1, 1) + _TINY)[:, None]

    spread = jnp.sqrt(stats.group_variance(rows.episode_return, rows.task, rows.real))
    varied, radius = rows.real & (spread >= 1e-6), jnp.full_like(spread, config.token_clip)
    if config.token_clip_adapts:
        by_task = jax.ops.segment_max(jnp.where(varied, spread, 0.0), rows.task, len(spread))
        radius *= jnp.minimum(spread / (stats.lower_median(by_task, by_task > 0) + 1e-6), 1)
    active = varied & (config.window_start <= e.update) & (e.update <= config.window_end)
    term = jnp.clip(config.token_eta * z, -radius[:, None], radius[:, None])
    return credit._replace(advantages=credit.advantages + jnp.where(active[:, None], term, 0.0))


def _paired(first: Groups, second: Groups) -> Groups:
    """One group for each distinct pair."""
    order = jnp.lexsort((second, first))
    new = (jnp.diff(first[order]) != 0) | (jnp.diff(second[order]) != 0)
    return jnp.zeros_like(first).at[order[1:]].set(jnp.cumsum(new))


def hgpo(e: Evidence, config: CreditConfig) -> Credit:
    """Step credit among rows that share ever more of their history, weighted by its depth."""
    rows, (previous,) = e.rows, _given(e.rows, "previous")
    groups, oldest, reaches = rows.anchor, jnp.arange(len(previous)), rows.real
    total = weights = jnp.zeros_like(rows.step_return)
    for depth in range(config.history_depth + 1):
        credit = stats.group_centred(rows.step_return, groups, reaches)
        if config.mode == "mean_std_norm":
            credit = _standardised(rows.step_return, groups, reaches, config.epsilon)
        weight = (credit != 0) * float(depth + 2) ** config.history_alpha
        total, weights = total + weight * credit, weights + weight
        reaches &= (oldest := previous[oldest]) >= 0
        groups = _paired(groups, rows.anchor[oldest])
    return _credit(e, jnp.zeros_like(total), total / (weights + config.epsilon))


def _distances_after(rows: Rows, wins: RowSet, state: Groups, next_state: Groups) -> PerRow:
    """From where each row leads, the fewest steps to a win along any of its task's rows."""

    def after(nodes: Array) -> PerRow:
        return jnp.where(rows.real, jnp.where(wins, 0.0, nodes[next_state]), jnp.inf)

    def relaxed(pair: tuple[Array, Array]) -> tuple[Array, Array]:
        return pair[0].at[state].min(after(pair[0]) + 1), pair[0]

    far = jnp.full(2 * len(state), jnp.inf)
    nodes, _ = jax.lax.while_loop(lambda x: (x[0] != x[1]).any(), relaxed, (far, -far))
    finite = jnp.where(rows.real & jnp.isfinite(nodes[state]), nodes[state], 0.0)
    furthest = jax.ops.segment_max(finite, rows.task, len(state))[rows.task]
    return jnp.minimum(after(nodes), furthest + 1)


def graphgpo(e: Evidence, config: CreditConfig) -> Credit:
    """GRPO plus step credit for leading closer to a win, on the graph of the task's states."""
    rows, names = e.rows, ("previous", "won", "valid", "state", "next_state")
    previous, won, valid, state, next_state = _given(rows, *names)
    followed = jnp.zeros_like(won).at[previous].max(previous >= 0)
    distance = _distances_after(rows, won & ~followed, state, next_state)
    value = (
        config.goal_reward * config.distance_discount**distance - config.invalid_penalty * ~valid
    )
    at_states = rows._replace(anchor=_paired(state, state), step_return=value)
    return _credit(e, grpo(e, config).episode_credit, eq.step_credit(at_states, config))
