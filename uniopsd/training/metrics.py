"""What is logged of an update, computed from its results."""

import collections
import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from statistics import fmean
from typing import Any

import jax
import numpy as np

from uniopsd.config import Config
from uniopsd.evaluation.metrics import outcome_metrics
from uniopsd.learn.minibatches import learning_rate
from uniopsd.methods import Experience, Method
from uniopsd.records import Episode, Row, Values
from uniopsd.store.rows import credit_fields, logged_row
from uniopsd.store.run_folder import Metrics
from uniopsd.text.chat import Chat
from uniopsd.training.update import Results, Steps


def _of_episodes(episodes: Sequence[Episode]) -> Metrics:
    """Of all episodes that were played."""
    returns = [episode.total_reward for episode in episodes]
    turns = [len(episode.turns) for episode in episodes]
    return outcome_metrics(episodes) | {
        "return_std": float(np.std(returns)),
        "return_min": float(min(returns)),
        "return_max": float(max(returns)),
        "turns": fmean(turns),
        "turns_max": max(turns),
    }


def _of_groups(episodes: Sequence[Episode], rows: Sequence[Row], config: Config) -> Metrics:
    returns = collections.defaultdict(set)
    for row in rows:
        returns[row.episode.group].add(row.episode_return)
    metrics = {"uniform_groups": fmean(len(distinct) == 1 for distinct in returns.values())}
    if config.rollout.rounds > 1:
        groups_played = len(episodes) // config.rollout.group_size
        metrics["groups_dropped"] = groups_played - config.rollout.tasks
    return metrics


def _of_responses(rows: Sequence[Row], config: Config) -> Metrics:
    turns = [row.turn for row in rows]
    prompt_lengths = [len(turn.prompt_ids) for turn in turns]
    response_lengths = [len(turn.response_ids) for turn in turns]
    metrics = {
        "rows": len(turns),
        "valid": fmean(turn.valid for turn in turns),
        "cut_off": fmean(turn.cut_off for turn in turns),
        "prompt_tokens": sum(prompt_lengths),
        "prompt_length": fmean(prompt_lengths),
        "prompt_length_max": max(prompt_lengths),
        "response_tokens": sum(response_lengths),
        "response_length": fmean(response_lengths),
        "response_length_max": max(response_lengths),
        "prompts_shortened": sum(turn.shortened for turn in turns),
    }
    if config.rollout.constrain:
        metrics["constrained"] = fmean(turn.allowed is not None for turn in turns)
        metrics["forced_tokens"] = sum(response_lengths) - sum(turn.free_tokens for turn in turns)
    return metrics


def _drift(experience: Experience) -> Metrics:
    """How far the sampler's log-probabilities lie from the trainer's, where both exist."""
    differences = [
        _of_free_tokens(scores.behaviour - row.turn.logprobs, row)
        for row, scores in zip(experience.rows, experience.scores, strict=True)
        if scores.rescored
    ]
    if not sum(map(len, differences)):
        return {}
    log_ratios = np.concatenate(differences).astype(np.float64)  # the trainer's to the sampler's
    return {
        "sampler_drift": float(np.abs(log_ratios).max()),
        "sampler_drift_mean": float(np.abs(log_ratios).mean()),
        "sampler_kl": float((np.expm1(log_ratios) - log_ratios).mean()),  # Schulman's k3
    }


def _of_free_tokens(values: Values, row: Row) -> Values:
    return values if row.turn.allowed is None else values[~row.turn.forced]


def _of_teacher(experience: Experience, method: Method) -> Metrics:
    gaps = [
        _of_free_tokens(scores.gaps, row)
        for row, scores in zip(experience.rows, experience.scores, strict=True)
        if scores.teacher_prompt_ids is not None
    ]
    metrics = {
        "coverage": len(gaps) / len(experience.rows),
        "prefixes_cut": sum(scores.prefix_cut for scores in experience.scores),
    }
    if any(map(len, gaps)):
        metrics["mean_gap"] = float(np.concatenate(gaps).mean())
    if "spans" in method.reads:
        spans = [scores.span for scores in experience.scores]
        metrics["spans"] = fmean(start < end for start, end in spans)
    return metrics


def _of_advantages(experience: Experience) -> Metrics:
    """Over the tokens that are trained on."""
    padded = np.asarray(experience.credit.advantages)
    by_row = [
        _of_free_tokens(padded[index, : len(row.turn.response_ids)], row)
        for index, row in enumerate(experience.rows)
    ]
    advantages = np.concatenate(by_row)
    if not len(advantages):
        return {}
    return {
        "advantage_mean": float(advantages.mean(dtype=np.float64)),
        "advantage_std": float(advantages.std(dtype=np.float64)),
        "advantage_min": float(advantages.min()),
        "advantage_max": float(advantages.max()),
    }


def _of_steps(steps: Steps) -> Metrics:
    """Means over the steps that were taken, under their whole names."""
    taken = [step for step in steps if math.isfinite(step["grad_norm"])]
    metrics: Metrics = {"optim/steps": len(taken), "optim/skipped": len(steps) - len(taken)}
    for name in taken[0] if taken else ():
        section = "optim" if name == "grad_norm" else "loss"
        metrics[f"{section}/{name}"] = fmean(step[name] for step in taken)
    return metrics


def _under(section: str, metrics: Mapping[str, Any]) -> dict[str, Any]:
    return {f"{section}/{name}": value for name, value in metrics.items()}


def update_metrics(
    played: Sequence[Episode], results: Results, seconds: Mapping[str, float], method: Method
) -> Metrics:
    """An update's line of `metrics.jsonl`. A statistic that is undefined is left out."""
    experience = results.experience
    number, config = experience.update, experience.config
    metrics = {
        "update": number,
        **_under("rollout", _of_episodes(played)),
        **_under("rollout", _of_groups(played, experience.rows, config)),
        **_under("rollout", _of_responses(experience.rows, config)),
        **_under("rollout", _drift(experience)),
        **_under("teacher", _of_teacher(experience, method)),
        **_under("credit", experience.credit.metrics),
        **_under("credit", _of_advantages(experience)),
        **method.metrics_of(experience),
        "optim/learning_rate": learning_rate(config.optim, number),
        **_of_steps(results.steps),
        **_under("time", seconds),
    }
    return {
        name: value if type(value) is int else float(value)
        for name, value in metrics.items()
        if math.isfinite(value)
    }


def telling_group(experience: Experience) -> str:
    """The group with most to show: the one whose rows have most hindsight, then outcome credit."""
    hindsight, outcome = collections.Counter[str](), collections.Counter[str]()
    has_outcome = np.asarray(experience.credit.episode_credit) != 0
    for index, (row, scores) in enumerate(zip(experience.rows, experience.scores, strict=True)):
        hindsight[row.episode.group] += scores.teacher_prompt_ids is not None
        outcome[row.episode.group] += bool(has_outcome[index])
    return max(outcome, key=lambda group: (hindsight[group], outcome[group]))


def update_rows(
    experience: Experience, chat: Chat, sampled_by: int, group: str | None = None
) -> Iterator[dict[str, Any]]:
    """An update's lines of `rows/`, or those of one group."""

    @functools.cache
    def spell(token: int) -> str:
        return chat.decode([token], special=True)

    on_host = jax.device_get(experience.credit)
    for index, (row, scores) in enumerate(zip(experience.rows, experience.scores, strict=True)):
        if group not in (None, row.episode.group):
            continue
        credit = credit_fields(on_host, index, row.turn.forced)
        line = logged_row(experience.update, row, scores, credit, scores.span, spell)
        if experience.config.rollout.lag:
            line |= {"sampled_by": sampled_by, "sampler_logprobs": row.turn.logprobs.tolist()}
        yield line
