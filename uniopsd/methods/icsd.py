"""ICSD: distillation weighted by trust in each gap, and shifted to the tokens with most influence.

Source: the reimplementation in aim-uofa/Self-Distillation-AgentRL at 35a44f5. That calibrates each
device's share of a minibatch under the current weights. We calibrate the whole update once, under
the weights that sampled, which approximates it and does not depend on the number of devices.
"""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Array

from uniopsd.config import setting
from uniopsd.learn import losses, teachers
from uniopsd.methods.method import Experience, Method

_TINY = 1e-4  # the source's least scale, and least sum
_SMALLEST_POOL = 8


class Settings:
    gated: float = setting(0.01, "Weight of the auxiliary loss")
    median_trust: float = setting(0.4, "The trust in a median gap", above=0, below=1)
    median_influence: float = setting(0.5, "The score of a median influence", above=0, below=1)


class _Fit(NamedTuple):
    """An asymmetric Laplace distribution."""

    median: float = 0.0
    scale_below: float = 1.0
    scale_above: float = 1.0

    @classmethod
    def of(cls, pool: np.ndarray) -> "_Fit":
        if len(pool) < _SMALLEST_POOL:
            return cls()
        median = np.sort(pool)[(len(pool) - 1) // 2]
        sides = median - pool[pool < median], pool[pool >= median] - median
        return cls(median, *(max(side.sum() / max(len(side), 1), _TINY) for side in sides))

    def cdf(self, values: np.ndarray, at_median: float) -> np.ndarray:
        distance = np.abs(values - self.median)
        below = at_median * np.exp(-distance / self.scale_below)
        above = 1 - (1 - at_median) * np.exp(-distance / self.scale_above)
        return np.where(values < self.median, below, above)


def _calibrated(
    by_row: Sequence[np.ndarray], turns: Sequence[int], at_median: float
) -> list[np.ndarray]:
    """Each value's place, from 0 to 1, among those of all rows with the same turn number."""
    pools: dict[int, list[np.ndarray]] = {}
    for values, turn in zip(by_row, turns, strict=True):
        pools.setdefault(turn, []).append(values)
    overall = _Fit.of(np.concatenate(by_row))
    fits = {}
    for turn, parts in pools.items():
        pool = np.concatenate(parts)
        fits[turn] = _Fit.of(pool) if len(pool) >= _SMALLEST_POOL else overall
    return [fits[turn].cdf(values, at_median) for values, turn in zip(by_row, turns, strict=True)]


def token_weights(
    gaps: Sequence[np.ndarray],
    advantages: Sequence[np.ndarray],
    turns: Sequence[int],
    config: Settings,
) -> list[np.ndarray]:
    """c for each token of each row. A row's weights have the same sum as its trust."""
    products = [advantage * gap for advantage, gap in zip(advantages, gaps, strict=True)]
    trusts = _calibrated(gaps, turns, config.median_trust)
    influences = _calibrated(products, turns, config.median_influence)
    weights = []
    for gap, advantage, trust, influence in zip(gaps, advantages, trusts, influences, strict=True):
        shifted = ~((advantage < 0) & (gap < 0))
        total = (trust * influence)[shifted].sum()
        scale = trust[shifted].sum() / max(total, _TINY)
        weights.append(np.where(shifted & (total > _TINY), trust * influence * scale, trust))
    return weights


def calibrate(experience: Experience) -> list[np.ndarray]:
    """Untaught rows and forced tokens enter no pool, and weigh nothing."""
    rows, scores = experience.rows, experience.scores
    padded = np.asarray(experience.credit.advantages)
    counted = [
        np.flatnonzero(~row.turn.forced & (row_scores.teacher_prompt_ids is not None))
        for row, row_scores in zip(rows, scores, strict=True)
    ]
    gaps = [scores[index].gaps[tokens].astype(np.float64) for index, tokens in enumerate(counted)]
    advantages = [padded[index, tokens] for index, tokens in enumerate(counted)]
    settings = cast(Settings, experience.config.loss)
    calibrated = token_weights(gaps, advantages, [row.index for row in rows], settings)
    weights = [np.zeros_like(row_scores.gaps) for row_scores in scores]
    for row_weights, tokens, values in zip(weights, counted, calibrated, strict=True):
        row_weights[tokens] = values
    return weights


def distillation(logprobs: Array, targets: losses.Targets, config: Settings) -> Array:
    return config.gated * (targets.teacher - logprobs)


ICSD = Method(
    teacher=teachers.skills,
    auxiliary=distillation,
    auxiliary_weights=calibrate,
    settings={"loss": Settings},
)
