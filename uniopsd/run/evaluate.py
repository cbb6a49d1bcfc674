"""The `evaluate` command."""

from collections.abc import Callable
from typing import Any

from uniopsd.config import Config
from uniopsd.learn.skills import student_prompts
from uniopsd.rollout.environment import Environment
from uniopsd.rollout.pool import Pool
from uniopsd.rollout.tasks import evaluation_episodes
from uniopsd.run.playing import evaluate_policy
from uniopsd.run.saved import Agent


def evaluate(config: Config, load: Callable[[], Agent], skills: bool = False) -> dict[str, Any]:
    """Plays `eval.split`. The model is loaded only once the data is known to be there."""
    environment = Environment(config.env)
    tasks = environment.tasks(config.eval.split)
    facts = environment.facts("describe")
    decorate = student_prompts(config.teacher, skills)
    with Pool(config) as pool:
        agent = load()
        episodes = evaluation_episodes(tasks, config.eval)
        outcome = evaluate_policy(agent.policy, agent.weights, pool, episodes, decorate).metrics
    setting = {"step": agent.step, "split": config.eval.split, "skills": skills}
    return {**outcome, **setting, "environment": facts}
