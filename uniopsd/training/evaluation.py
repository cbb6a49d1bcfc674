"""Plays a split's fixed tasks: during a run, and for the `evaluate` and `compare` commands."""

import contextlib
import dataclasses
import functools
import logging
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from uniopsd.cluster import hosts
from uniopsd.config import Config, EvalConfig
from uniopsd.learn.skills import load_bank, student_prompts
from uniopsd.progress import say, tracked
from uniopsd.records import Episode, State, Weights
from uniopsd.report.outcomes import reliability
from uniopsd.report.viewer import evaluation_page
from uniopsd.rollout.environment import open_environment
from uniopsd.rollout.pool import Pool
from uniopsd.rollout.request import Sampling
from uniopsd.rollout.server import Server
from uniopsd.rollout.tasks import evaluation_episodes
from uniopsd.store.evaluations import Outcome, SavedEvaluation
from uniopsd.store.folders import new_folder
from uniopsd.store.run_folder import Metrics
from uniopsd.training.agents import Agent
from uniopsd.training.metrics import outcome_metrics
from uniopsd.training.player import Player

logger = logging.getLogger(__name__)

_EVALUATED_AT_ONCE = 2048

Play = Callable[[Sequence[Episode]], list[Episode]]
Won = dict[str, bool]  # by task


class Evaluated(NamedTuple):
    result: dict[str, Any]
    outcomes: list[Outcome]


def _playing(player: Player, weights: Weights, config: EvalConfig, skills: bool) -> Play:
    sampling = Sampling(config.temperature, config.top_k, config.top_p)
    return lambda orders: player.play(weights, orders, sampling, skills)


def play_all(
    play: Play, orders: Sequence[Episode], saved: SavedEvaluation | None = None
) -> Evaluated:
    """Counts over episodes, never over batches."""
    episodes, shortened = [], 0
    for start in tracked("Evaluating", range(0, len(orders), _EVALUATED_AT_ONCE)):
        episodes += (played := play(orders[start : start + _EVALUATED_AT_ONCE]))
        if saved:
            saved.add(played)
        for episode in played:
            shortened += sum(turn.shortened for turn in episode.turns)
            episode.turns = []
    metrics = outcome_metrics(episodes) | {"prompts_shortened": shortened}
    return Evaluated(metrics, [Outcome(x.task, x.won, x.category) for x in episodes])


def evaluate_run(
    player: Player, state: State, tasks: Mapping[str, Sequence[str]], skills: bool, final: bool
) -> tuple[Metrics, dict[str, Won]]:
    """All that a run evaluates at this update, and each split's outcomes."""
    config, start = player.policy.config, time.perf_counter()
    plays = {"eval": config.eval} | ({"eval_skills": config.eval} if skills else {})
    if final and (split := config.eval.final_split):
        plays["eval_final"] = dataclasses.replace(config.eval, split=split, episodes=0)
    metrics: Metrics = {}
    won = {}
    for name, settings in plays.items():
        play = _playing(player, state.policy_weights, settings, skills=name == "eval_skills")
        result, outcomes = play_all(
            play, evaluation_episodes(tasks[split := settings.split], settings)
        )
        metrics |= {f"{name}/{key}": value for key, value in result.items()}
        if name != "eval_skills":
            won[split] = {x.task: x.won for x in outcomes}
            say(f"Update {state.update}: evaluation success {result['success']:.1%} on {split}")
    return metrics | {"time/eval": time.perf_counter() - start}, won


def evaluate(
    config: Config,
    load: Callable[[], Agent | Server],
    skills: bool = False,
    samples: int = 1,
    out: str | None = None,
    tasks: Sequence[str] = (),
) -> Evaluated:
    """Plays `eval.split`, or just `tasks`. The model loads only once the data is found."""
    environment = open_environment(config)
    settings = dataclasses.replace(config.eval, episodes=0) if tasks else config.eval
    orders = evaluation_episodes(tasks or environment.tasks(settings.split), settings, samples)
    setting = {
        "split": settings.split,
        "skills": skills,
        "environment": environment.facts("describe"),
    }
    if skills:
        load_bank(config.teacher)
    if samples > 1 and not settings.temperature:
        logger.warning("At eval.temperature=0 all samples of a task are the same. Raise it.")
    with contextlib.ExitStack() as stack:
        pool, model = stack.enter_context(Pool(config)), load()
        if isinstance(model, Server):
            setting |= {"server": model.url, "model": model.model}
            decorate = student_prompts(config.teacher, skills)
            play: Play = functools.partial(model.play, pool, decorate=decorate)
        else:
            setting["step"] = model.step
            play = _playing(Player(model.policy, pool), model.weights, settings, skills)
        saved = None
        if out and (isinstance(model, Server) or hosts.is_leader()):
            saved = SavedEvaluation(stack.enter_context(new_folder(out)))
        metrics, outcomes = play_all(play, orders, saved)
        result = metrics | reliability(outcomes) | setting
        if saved:
            saved.finish(config, result)
            name = str(setting.get("model", config.model.name))
            saved.viewer.write_text(evaluation_page(saved, name, logger.warning), "utf-8")
    return Evaluated(result, outcomes)
