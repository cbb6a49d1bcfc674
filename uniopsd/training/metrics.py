"""What is logged of an update, computed from its results."""

import collections
import math
from collections.abc import Iterator, Mapping, Sequence
from statistics import fmean
from typing import Any

import numpy as np

from uniopsd.config import Config
from uniopsd.learn import teachers
from uniopsd.learn.methods import Method
from uniopsd.learn.minibatches import learning_rate
from uniopsd.learn.skills import load_bank
from uniopsd.records import Episode
from uniopsd.rollout.policy import Policy
from uniopsd.store.rows import credit_fields, logged_row
from uniopsd.store.run_folder import Metrics
from uniopsd.training.update import Results, span_of


def outcome_metrics(episodes: Sequence[Episode]) -> Metrics:
    """`success` pools all episodes; `success_macro` weighs each category alike."""
    metrics = {"success": fmean(x.won for x in episodes), "episodes": len(episodes)}
    if any(episode.score is not None for episode in episodes):
        metrics["score"] = fmean(episode.score or 0.0 for episode in episodes)
    wins = collections.defaultdict(list)
    for episode in episodes:
        if episode.category is not None:
            wins[episode.category].append(episode.won)
    if wins:
        metrics["success_macro"] = fmean(map(fmean, wins.values()))
    for category, won in sorted(wins.items()):
        metrics |= {f"success/{category}": fmean(won), f"episodes/{category}": len(won)}
    return metrics


def _rollout(results: Results, config: Config) -> Metrics:
    turns, returns = [row.turn for row in results.rows], collections.defaultdict(set)
    for row in results.rows:
        returns[row.episode.group].add(row.episode_return)
    drift = [turn.logprobs - x.behaviour for turn, x in zip(turns, results.scores, strict=True)]
    metrics = outcome_metrics(results.episodes) | {
        "return": fmean(episode.total_reward for episode in results.episodes),
        "uniform_groups": fmean(len(values) == 1 for values in returns.values()),
        "rows": len(turns),
        "valid": fmean(turn.valid for turn in turns),
        "prompt_tokens": sum(len(turn.prompt_ids) for turn in turns),
        "response_tokens": sum(len(turn.response_ids) for turn in turns),
        "prompts_shortened": sum(turn.shortened for turn in turns),
        "sampler_drift": float(np.abs(np.concatenate(drift)).max()),
    }
    if config.rollout.constrain:
        metrics["constrained"] = fmean(turn.allowed is not None for turn in turns)
        metrics["forced_tokens"] = sum(int(turn.forced.sum()) for turn in turns)
    return metrics


def _teacher(results: Results, config: Config, method: Method) -> Metrics:
    pairs = zip(results.rows, results.scores, strict=True)
    gaps = [x.gaps[~row.turn.forced] for row, x in pairs if x.teacher_prefix]
    metrics = {
        "coverage": len(gaps) / len(results.rows),
        "prefixes_cut": sum(x.prefix_cut for x in results.scores),
    }
    if method.remembers_peers:
        metrics["peer_coverage"] = fmean(map(bool, teachers.peer(results.rows, config)))
    if any(map(len, gaps)):
        metrics["mean_gap"] = float(np.concatenate(gaps).mean())
    if method.uses_skills:
        bank = load_bank(config.teacher)
        metrics["tasks_without_skill"] = bank.count_unmatched(results.rows, method.student_skills)
    return metrics


def update_metrics(
    number: int, results: Results, seconds: Mapping[str, float], config: Config, method: Method
) -> Metrics:
    """A statistic that is undefined is left out."""
    taken = [step for step in results.steps if math.isfinite(step["grad_norm"])]
    means = {name: fmean(step[name] for step in taken) for name in (taken or [{}])[0]}
    sections: dict[str, Mapping[str, Any]] = {
        "rollout": _rollout(results, config),
        "teacher": _teacher(results, config, method),
        "credit": results.credit.metrics,
        "optim": {
            "grad_norm": means.pop("grad_norm", math.nan),
            "learning_rate": learning_rate(config.optim, number),
            "steps": len(taken),
            "skipped": len(results.steps) - len(taken),
        },
        "loss": means,
        "time": seconds,
    }
    return {"update": number} | {
        f"{section}/{name}": value if type(value) is int else float(value)
        for section, values in sections.items()
        for name, value in values.items()
        if math.isfinite(value)
    }


def update_rows(
    number: int, results: Results, policy: Policy, method: Method
) -> Iterator[dict[str, Any]]:
    def spell(token: int) -> str:
        return policy.chat.decode([token], special=True)

    for index, (row, scores) in enumerate(zip(results.rows, results.scores, strict=True)):
        credit = credit_fields(results.credit, index, row.turn.forced)
        yield logged_row(number, row, scores, credit, span_of(policy, method, row), spell)
