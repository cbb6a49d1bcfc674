"""Plays a split's fixed tasks: during a run, and for the `evaluate` command."""

import dataclasses
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from uniopsd.config import Config, EvalConfig
from uniopsd.learn.skills import load_bank
from uniopsd.progress import say, tracked
from uniopsd.records import State, Weights
from uniopsd.rollout.environment import open_environment
from uniopsd.rollout.pool import Pool
from uniopsd.rollout.tasks import evaluation_episodes
from uniopsd.store.run_folder import Metrics
from uniopsd.training.agents import Agent
from uniopsd.training.metrics import outcome_metrics
from uniopsd.training.player import Player

_EVALUATED_AT_ONCE = 2048

Won = dict[str, bool]  # by task


def evaluate_split(
    player: Player, weights: Weights, tasks: Sequence[str], config: EvalConfig, skills: bool = False
) -> tuple[Metrics, Won]:
    """Counts over episodes, never over batches."""
    orders, outcomes, shortened = evaluation_episodes(tasks, config), [], 0
    for start in tracked("Evaluating", range(0, len(orders), _EVALUATED_AT_ONCE)):
        part = orders[start : start + _EVALUATED_AT_ONCE]
        for episode in player.play(weights, part, config.temperature, skills):
            shortened += sum(turn.shortened for turn in episode.turns)
            episode.turns = []
            outcomes.append(episode)
    metrics = outcome_metrics(outcomes) | {"prompts_shortened": shortened}
    return metrics, {episode.task: episode.won for episode in outcomes}


def evaluate_run(
    player: Player, state: State, tasks: Mapping[str, Sequence[str]], also_with_skills: bool
) -> tuple[Metrics, dict[str, Won]]:
    """All that a run evaluates at this update, and each split's outcomes."""
    config, start = player.policy.config, time.perf_counter()
    plays = {"eval": config.eval} | ({"eval_skills": config.eval} if also_with_skills else {})
    if (split := config.eval.final_split) and not 0 < state.update < config.num_updates:
        plays["eval_final"] = dataclasses.replace(config.eval, split=split, episodes=0)
    metrics: Metrics = {}
    won = {}
    for name, settings in plays.items():
        split, skills = settings.split, name == "eval_skills"
        outcome = evaluate_split(player, state.policy_weights, tasks[split], settings, skills)
        metrics |= {f"{name}/{key}": value for key, value in outcome[0].items()}
        if not skills:
            won[split], success = outcome[1], outcome[0]["success"]
            say(f"Update {state.update}: evaluation success {success:.1%} on {split}")
    return metrics | {"time/eval": time.perf_counter() - start}, won


def evaluate(config: Config, load: Callable[[], Agent], skills: bool = False) -> dict[str, Any]:
    """Plays `eval.split`. The model is loaded only once the data is known to be there."""
    environment = open_environment(config)
    tasks, facts = environment.tasks(config.eval.split), environment.facts("describe")
    if skills:
        load_bank(config.teacher)
    with Pool(config) as pool:
        agent = load()
        player = Player(agent.policy, pool)
        metrics, _ = evaluate_split(player, agent.weights, tasks, config.eval, skills)
    setting = {"step": agent.step, "split": config.eval.split, "skills": skills}
    return {**metrics, **setting, "environment": facts}
