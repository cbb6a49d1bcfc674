"""Masked and grouped statistics that are exactly zero where the values are equal.

Shapes are named `row`, `token` and `group`. Each statistic subtracts one of its values first:
in float32, three times 9.9 divided by three is not 9.9, but three times 0 is 0.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

PerRow = Float[Array, "row"]
PerToken = Float[Array, "row token"]
RowSet = Bool[Array, "row"]
Groups = Int[Array, "row"]
Scalar = Float[Array, ""]


def group_sum(values: PerRow, groups: Groups, real: RowSet) -> PerRow:
    """For each row, the sum over the real rows of its group."""
    return jax.ops.segment_sum(jnp.where(real, values, 0.0), groups, len(groups))[groups]


def group_size(groups: Groups, real: RowSet) -> PerRow:
    return group_sum(jnp.ones(groups.shape), groups, real)


def group_mean(values: PerRow, groups: Groups, real: RowSet) -> PerRow:
    """For each row, the mean over the real rows of its group."""
    return group_sum(values, groups, real) / jnp.maximum(group_size(groups, real), 1)


def group_centred(values: PerRow, groups: Groups, real: RowSet) -> PerRow:
    """Each value minus its group's mean; 0 on padding."""
    lowest = jax.ops.segment_min(jnp.where(real, values, jnp.inf), groups, len(groups))[groups]
    shifted = jnp.where(real, values - lowest, 0.0)
    return jnp.where(real, shifted - group_mean(shifted, groups, real), 0.0)


def group_variance(values: PerRow, groups: Groups, real: RowSet) -> PerRow:
    """The sample variance of each row's group; 0 for a lone row."""
    squares = group_sum(group_centred(values, groups, real) ** 2, groups, real)
    return squares / jnp.maximum(group_size(groups, real) - 1, 1)


def group_standardised(values: PerRow, groups: Groups, real: RowSet, epsilon: float) -> PerRow:
    """Each value minus its group's mean, over the group's population deviation."""
    deviations = group_centred(values, groups, real)
    return deviations / (jnp.sqrt(group_mean(deviations**2, groups, real)) + epsilon)


def paired_groups(first: Groups, second: Groups) -> Groups:
    """One group for each distinct pair of groups."""
    order = jnp.lexsort((second, first))
    starts_group = (jnp.diff(first[order]) != 0) | (jnp.diff(second[order]) != 0)
    return jnp.zeros_like(first).at[order[1:]].set(jnp.cumsum(starts_group))


def mean(values: Array, mask: Array) -> Array:
    """The mean along the last axis; 0 where the mask is empty."""
    return jnp.where(mask, values, 0.0).sum(-1) / jnp.maximum(mask.sum(-1), 1)


def centred(values: Array, mask: Array) -> Array:
    """Each value minus the mean along the last axis; 0 outside the mask."""
    lowest = jnp.where(mask, values, jnp.inf).min(-1, keepdims=True)
    shifted = jnp.where(mask, values - lowest, 0.0)
    return jnp.where(mask, shifted - mean(shifted, mask)[..., None], 0.0)


def sample_std(values: PerRow, mask: RowSet) -> Scalar:
    return jnp.sqrt((centred(values, mask) ** 2).sum() / jnp.maximum(mask.sum() - 1, 1))


def lower_median(values: PerRow, mask: RowSet) -> Scalar:
    """The middle value, or the lower of the two; 1 where the mask is empty."""
    middle = jnp.sort(jnp.where(mask, values, jnp.inf))[jnp.maximum(mask.sum() - 1, 0) // 2]
    return jnp.where(mask.any(), middle, 1.0)


def pearson(first: PerRow, second: PerRow, mask: RowSet) -> Scalar:
    """The correlation over the mask; NaN where either side does not vary."""
    first = centred(first, mask)
    second = centred(second, mask)
    spread = jnp.linalg.norm(first) * jnp.linalg.norm(second)
    return jnp.where(spread > 0, jnp.clip((first * second).sum() / spread, -1, 1), jnp.nan)
