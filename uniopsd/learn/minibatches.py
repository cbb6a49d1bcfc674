"""From an update's rows to minibatches, and the settings that change from update to update."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from uniopsd.config import Config, LossConfig, OptimConfig
from uniopsd.learn.losses import AuxiliaryLoss, Targets, asked_by
from uniopsd.records import Example, Row, Scores, Values


def learning_rate(config: OptimConfig, update: int) -> float:
    """The rate of an update. Warm-up starts from 0, and a schedule begins where that ends.

    optax's schedules count optimiser steps in float32. This counts updates, whose steps vary.
    """
    updates_done = update - 1
    if updates_done < config.warmup_updates:
        return config.learning_rate * (updates_done / config.warmup_updates)
    if config.schedule == "constant":
        return config.learning_rate
    length = max(config.schedule_updates - config.warmup_updates, 1)
    elapsed = min((updates_done - config.warmup_updates) / length, 1)
    decayed = elapsed if config.schedule == "linear" else (1 - math.cos(math.pi * elapsed)) / 2
    return config.learning_rate * (1 - decayed * (1 - config.final_share))


def loss_settings(config: Config, update: int) -> LossConfig:
    """The loss's settings at an update: the entropy bonus may differ within a window."""
    in_window = config.credit.window_start <= update <= config.credit.window_end
    if in_window and config.loss.window_entropy:
        return dataclasses.replace(config.loss, entropy=config.loss.window_entropy)
    return config.loss


def optional_targets(config: LossConfig, auxiliary: AuxiliaryLoss | None = None) -> list[str]:
    """The fields of `Targets` that these settings and this loss need, and that rows give."""
    needed = {
        "policy_weight": config.average == "row" or config.importance_cap,
        "weight": config.average in ("limit", "row_all"),
        "row": config.ratio == "row",
        "auxiliary_row": "row" in asked_by(auxiliary),
    }
    return [name for name, is_needed in needed.items() if is_needed]


def _importance(row: Row, scores: Scores, config: LossConfig) -> Values:
    """Each token's probability at the update's start over the sampler's, up to the cap."""
    drift = np.clip(scores.behaviour - row.turn.logprobs, -20, 20)
    return np.minimum(np.exp(drift), config.importance_cap)


def _policy_weight(row: Row, scores: Scores, mean_length: float, config: LossConfig) -> Values:
    weight = np.ones_like(scores.gaps)
    if config.average == "row":
        weight *= mean_length / max(row.turn.free_tokens, 1)
    if config.importance_cap:
        weight *= _importance(row, scores, config)
    return weight


def _minibatch(
    rows: Sequence[Row],
    scores: Sequence[Scores],
    advantages: Sequence[Values] | np.ndarray,
    auxiliary_weights: Sequence[Values | None],
    needed: Sequence[str],
    config: LossConfig,
    limit: int,
) -> list[Example]:
    """The optimiser takes a mean over tokens. Weights turn that into the other averages."""
    lengths = [row.turn.free_tokens for row in rows]
    rows_with_loss = sum(length > 0 for length in lengths)
    mean_length = sum(lengths) / max(rows_with_loss, 1)
    examples = []
    for index, (row, row_scores) in enumerate(zip(rows, scores, strict=True)):
        turn, gaps = row.turn, row_scores.gaps
        fixed: dict = {
            "advantages": advantages[index][: len(gaps)],
            "behaviour": row_scores.behaviour,
            "reference": row_scores.reference,
            "teacher": row_scores.behaviour + gaps,
        }
        weights: dict = {"auxiliary_weight": auxiliary_weights[index], "top": row_scores.top}
        if "policy_weight" in needed:
            weights["policy_weight"] = _policy_weight(row, row_scores, mean_length, config)
        if "weight" in needed:
            divisor = limit if config.average == "limit" else max(turn.free_tokens, 1)
            weights["weight"] = np.full_like(gaps, mean_length) / divisor
        for name in {"row", "auxiliary_row"}.intersection(needed):
            weights[name] = np.full_like(gaps, index + 1)
        targets = Targets(**fixed, **weights)
        examples.append(Example(turn.prompt_ids, turn.response_ids, targets, turn.allowed))
    return examples


def minibatches(
    rows: Sequence[Row],
    scores: Sequence[Scores],
    advantages: Sequence[Values] | np.ndarray,
    config: Config,
    limit: int,
    auxiliary: AuxiliaryLoss | None = None,
    auxiliary_weights: Sequence[Values] | None = None,
) -> list[list[Example]]:
    """Runs of `minibatch_rows` rows, in the same order in every epoch. `limit` is a response's."""
    size = config.optim.minibatch_rows
    needed = optional_targets(config.loss, auxiliary)
    weights = [None] * len(rows) if auxiliary_weights is None else auxiliary_weights
    if config.rollout.lag and auxiliary:  # A method's own loss also expects the policy's samples.
        weights = [
            _importance(row, row_scores, config.loss) * (1 if weight is None else weight)
            for row, row_scores, weight in zip(rows, scores, weights, strict=True)
        ]
    epoch = []
    for start in range(0, len(rows), size):
        part = slice(start, start + size)
        examples = _minibatch(
            rows[part], scores[part], advantages[part], weights[part], needed, config.loss, limit
        )
        if any(example.free_tokens for example in examples):
            epoch.append(examples)
    return epoch * config.optim.epochs
