"""Plays episodes on all hosts, and sums up how they went."""

import collections
import statistics
from collections.abc import Sequence
from typing import NamedTuple

import jax

from uniopsd.model.spec import Weights
from uniopsd.progress import progress, tracked
from uniopsd.records import Episode
from uniopsd.rollout.episodes import Decorate, play_episodes
from uniopsd.rollout.policy import Policy
from uniopsd.rollout.pool import Pool
from uniopsd.rollout.sampler import Sampler
from uniopsd.run import hosts
from uniopsd.run_folder import Metrics

_EVALUATED_AT_ONCE = 2048


def collect(
    policy: Policy,
    weights: Weights,
    pool: Pool,
    episodes: Sequence[Episode],
    temperature: float,
    decorate: Decorate = str,
) -> list[Episode]:
    """Each host plays its share of the groups, and all hosts get all episodes, in order."""
    count = jax.process_count()
    groups = dict.fromkeys(episode.group for episode in episodes)
    host_of = {group: index % count for index, group in enumerate(groups)}
    mine = [episode for episode in episodes if host_of[episode.group] == jax.process_index()]
    sampler = Sampler(policy, weights, -(-len(episodes) // count), temperature)

    def play() -> list[dict]:
        with progress("Playing", len(mine)) as job:
            play_episodes(sampler, pool, mine, job, decorate)
        return [episode.to_json() for episode in mine] if count > 1 else []

    shares = [map(Episode.from_json, share) for share in hosts.together(play)]
    return [next(shares[host_of[episode.group]]) for episode in episodes] if count > 1 else mine


def outcome_metrics(episodes: Sequence[Episode]) -> Metrics:
    """`success` pools all episodes; `success_macro` weighs each category alike."""
    metrics = {"success": statistics.fmean(x.won for x in episodes), "episodes": len(episodes)}
    if any(episode.score is not None for episode in episodes):
        metrics["score"] = statistics.fmean(episode.score or 0.0 for episode in episodes)
    wins = collections.defaultdict(list)
    for episode in episodes:
        if episode.category is not None:
            wins[episode.category].append(episode.won)
    if wins:
        metrics["success_macro"] = statistics.fmean(map(statistics.fmean, wins.values()))
    for category, won in sorted(wins.items()):
        metrics |= {f"success/{category}": statistics.fmean(won), f"episodes/{category}": len(won)}
    return metrics


class Evaluation(NamedTuple):
    metrics: Metrics
    won: dict[str, bool]  # by task


def evaluate_policy(
    policy: Policy,
    weights: Weights,
    pool: Pool,
    episodes: Sequence[Episode],
    decorate: Decorate = str,
) -> Evaluation:
    """Plays the fixed evaluation episodes, and counts over episodes, never over batches."""
    temperature, outcomes, shortened = policy.config.eval.temperature, [], 0
    for start in tracked("Evaluating", range(0, len(episodes), _EVALUATED_AT_ONCE)):
        part = episodes[start : start + _EVALUATED_AT_ONCE]
        for episode in collect(policy, weights, pool, part, temperature, decorate):
            shortened += sum(turn.shortened for turn in episode.turns)
            episode.turns = []
            outcomes.append(episode)
    metrics = outcome_metrics(outcomes) | {"prompts_shortened": shortened}
    return Evaluation(metrics, {episode.task: episode.won for episode in outcomes})
