"""From an update's rows to minibatches, and the settings that change from update to update."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from uniopsd.config import Config, LossConfig, OptimConfig
from uniopsd.learn.losses import Targets, Weighted
from uniopsd.records import Example, Row, Scores


def learning_rate(config: OptimConfig, update: int) -> float:
    """Warm-up advances once per update, and starts from 0. A schedule begins where it ends."""
    if (after := update - 1 - config.warmup_updates) < 0:
        return config.learning_rate * ((update - 1) / config.warmup_updates)
    gone = min(after / max(config.schedule_updates - config.warmup_updates, 1), 1)
    lost = {"constant": 0, "linear": gone, "cosine": (1 - math.cos(math.pi * gone)) / 2}
    return config.learning_rate * (1 - lost[config.schedule] * (1 - config.final_share))


def loss_settings(config: Config, update: int) -> LossConfig:
    loss, inside = config.loss, config.credit.window_start <= update <= config.credit.window_end
    return dataclasses.replace(loss, entropy=(inside and loss.window_entropy) or loss.entropy)


def optional_targets(config: LossConfig) -> list[str]:
    needed = {
        "policy_weight": config.average == "row" or config.importance_cap,
        "weight": config.average == "limit",
        "row": config.ratio == "row",
    }
    return [name for name, is_needed in needed.items() if is_needed]


def _weighted(
    batch: Sequence[tuple[Row, Scores, Any]], config: LossConfig, limit: int
) -> list[Example]:
    """The optimiser takes a mean over tokens. Weights turn that into the other averages."""
    counts = [int((~row.turn.forced).sum()) for row, _, _ in batch]
    typical, examples = sum(counts) / max(sum(map(bool, counts)), 1), []
    for number, ((row, x, advantages), count) in enumerate(zip(batch, counts, strict=True), 1):
        turn, ones = row.turn, np.ones_like(x.gaps)
        weight = ones * (typical / max(count, 1) if config.average == "row" else 1)
        if cap := config.importance_cap:
            weight *= np.minimum(np.exp(np.clip(x.behaviour - turn.logprobs, -20, 20)), cap)
        more = {"policy_weight": weight, "weight": ones * typical / limit, "row": ones * number}
        fixed: Any = advantages[: len(ones)], x.behaviour, x.reference, x.behaviour + x.gaps
        targets = Weighted(
            Targets(*fixed), **{name: more[name] for name in optional_targets(config)}
        )
        examples.append(Example(turn.prompt_ids, turn.response_ids, targets, turn.allowed))
    return examples


def minibatches(
    rows: Sequence[Row], scores: Sequence[Scores], advantages: Any, config: Config, limit: int
) -> list[list[Example]]:
    """Runs of `minibatch_rows` rows, in the same order in every epoch. `limit` is a response's."""
    all_rows, size = [*zip(rows, scores, advantages, strict=False)], config.optim.minibatch_rows
    starts = range(0, len(all_rows), size)
    batches = [_weighted(all_rows[start : start + size], config.loss, limit) for start in starts]
    return [x for x in batches if any(example.free_tokens for example in x)] * config.optim.epochs
