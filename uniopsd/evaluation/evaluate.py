"""The `evaluate` command: a checkpoint, an untrained model or a server plays a split's tasks."""

import contextlib
import dataclasses
import functools
import logging
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from uniopsd.chat_api.served_model import Server
from uniopsd.cluster import hosts
from uniopsd.config import Config
from uniopsd.env.environment import Environment, open_environment
from uniopsd.env.pool import Pool
from uniopsd.errors import UserError
from uniopsd.evaluation.agents import Agent, collector_of, saved_agent, untrained_agent
from uniopsd.evaluation.estimates import metric_summary, reliability
from uniopsd.evaluation.playing import (
    Play,
    choose_episodes,
    fingerprints_of,
    metric_problem,
    play_all,
    with_weights,
)
from uniopsd.evaluation.viewer import evaluation_page
from uniopsd.files import PathLike
from uniopsd.learn.skills import check_bank, with_skills
from uniopsd.records import Episode
from uniopsd.rollout.episodes import play_episodes
from uniopsd.rollout.questions import whole_questions
from uniopsd.settings import freeze
from uniopsd.store.checkpoints import Step, open_run
from uniopsd.store.evaluations import SavedEvaluation
from uniopsd.store.folders import new_folder
from uniopsd.store.outcomes import Outcomes
from uniopsd.text.messages import Decorate

logger = logging.getLogger(__name__)


class Evaluated(NamedTuple):
    result: dict[str, Any]  # what the command prints
    outcomes: Outcomes
    metric: str  # `eval.metric`, or what `auto` came to


def _with_server(server: Server, pool: Pool, config: Config, decorate: Decorate) -> Play:
    def play(episodes: Sequence[Episode]) -> list[Episode]:
        with server:
            play_episodes(server, pool, episodes, config, decorate)
        return list(episodes)

    return play


def evaluate_model(
    config: Config,
    environment: Environment,
    load: Callable[[], Agent | Server],
    *,
    skills: bool = False,
    samples: int = 1,
    out: PathLike | None = None,
    tasks: Sequence[str] = (),
) -> Evaluated:
    """Plays `eval.split`, or just `tasks`. The model loads only once the data is found."""
    settings = dataclasses.replace(config.eval, episodes=0) if tasks else config.eval
    tasks = tasks or environment.tasks(settings.split)
    description = environment.facts("describe")
    decorate: Decorate = str
    if skills:
        check_bank(config)
        decorate = functools.partial(with_skills, config=config)
    if samples > 1 and not settings.temperature:
        raise UserError("At eval.temperature=0 all samples of a task are the same. Raise it.")

    setting = {"split": settings.split, "skills": skills, "environment": description}
    with contextlib.ExitStack() as stack:
        pool = stack.enter_context(Pool(config))
        model = load()
        if isinstance(model, Server):
            setting |= {"server": model.url, "model": model.model}
            play = _with_server(model, pool, config, decorate)
        else:
            setting["step"] = model.step
            tasks = whole_questions(environment, tasks, model.policy.chat, config, decorate)
            play = with_weights(collector_of(model.policy, pool), model.weights, settings, decorate)
        orders = choose_episodes(environment, tasks, settings, samples)
        fingerprints = fingerprints_of(environment, (order.task for order in orders))
        saved = None
        if out and (isinstance(model, Server) or hosts.is_leader()):
            saved = SavedEvaluation(stack.enter_context(new_folder(out)))
        metrics, outcomes, _, usual_metric = play_all(play, orders, fingerprints, saved=saved)
        metric = usual_metric if settings.metric == "auto" else settings.metric
        if problem := metric_problem(metric, outcomes):
            logger.warning("%s", problem)
        result = metrics | reliability(outcomes) | metric_summary(outcomes, metric)
        result |= setting
        if saved:
            saved.finish(freeze(config, {"eval.metric": metric}), result)
            name = str(setting.get("model", config.model.name))
            saved.viewer.write_text(evaluation_page(saved, name, logger.warning), "utf-8")
    return Evaluated(result, Outcomes(outcomes, description), metric)


def evaluate(
    source: PathLike | Config,
    step: Step = None,
    *,
    split: str = "",
    samples: int = 1,
    skills: bool = False,
    out: PathLike | None = None,
    overrides: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """Evaluates a run's checkpoint, or a config's untrained model, and returns the result.

    `source` is a run's folder or a config. `step` is a number, "best", or None for the newest.
    `overrides` has dotted config keys, and `out` is a new folder that keeps every episode.
    """
    if not isinstance(samples, int) or samples < 1:
        raise UserError(f"samples must be a whole number of at least 1, not {samples!r}.")
    overrides = dict(overrides or {})
    if split:
        overrides["eval.split"] = split
    if isinstance(source, str | os.PathLike):
        run = open_run(source, step, overrides)
        config = run.config
        load = functools.partial(saved_agent, run)
    elif step is None:
        config = freeze(source, overrides)
        load = functools.partial(untrained_agent, config)
    else:
        raise UserError("A config has no checkpoints. Give a run's folder, or leave out the step.")
    environment = open_environment(config)
    return evaluate_model(config, environment, load, skills=skills, samples=samples, out=out).result
