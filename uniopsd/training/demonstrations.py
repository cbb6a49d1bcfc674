"""Demonstrations to imitate, from an environment's expert or from a file of episodes."""

import logging
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from uniopsd.config import Config
from uniopsd.errors import UserError
from uniopsd.learn.teachers import hindsight_prefix
from uniopsd.progress import tracked
from uniopsd.rollout.environment import HELD_OUT, Environment
from uniopsd.rollout.steps import Step
from uniopsd.rollout.tasks import draw_tasks
from uniopsd.store.episode_files import Script, read_scripts
from uniopsd.training.replay import replay

logger = logging.getLogger(__name__)


class Demonstration(NamedTuple):
    prefix: str  # hindsight, or ""
    step: Step
    response: str


class Played(NamedTuple):
    steps: list[Step]
    responses: list[str]

    @property
    def actions(self) -> list[str]:
        """What hindsight would quote; nothing unless the episode was won."""
        return [step.action for step in self.steps if step.action] if self.steps[-1].won else []

    def shown(self, hindsight: list[str]) -> Iterator[Demonstration]:
        prefix = hindsight_prefix(hindsight) if hindsight else ""
        for step, response in zip(self.steps[:-1], self.responses, strict=False):
            yield Demonstration(prefix, step, response)


def expert_episode(
    environment: Environment, task: str, seed: int, expert: Callable[[], str]
) -> Played:
    played = Played([environment.reset(task, seed)], [])
    while not played.steps[-1].done:
        played.responses.append(expert())
        played.steps.append(environment.step(played.responses[-1]))
    return played


def from_expert(config: Config, environment: Environment) -> list[Demonstration]:
    """Some won tasks are played again under hindsight, so that the model learns to read it."""
    random = np.random.RandomState(config.seed)
    expert = environment.required("expert_response")
    informed = environment.optional("informed_response") or (lambda actions: expert())
    tasks = environment.tasks(config.env.train_split)
    shown: list[Demonstration] = []
    for task in tracked(
        "Demonstrating", draw_tasks(tasks, config.seed, 0, config.imitate.episodes)
    ):
        first = expert_episode(environment, task, seed := random.randint(2**31), expert)
        shown += first.shown([])
        if (actions := first.actions) and random.rand() < config.imitate.hindsight_share:
            other = random.randint(2**31)
            # Another seed varies the demonstrator. Where it changes the world, hindsight would lie.
            same = replay(environment, Script(task, first.responses, "", other))
            keeps = [x.prompt for x in same] == [x.prompt for x in first.steps]
            again = expert_episode(
                environment, task, other if keeps else seed, lambda: informed(actions)
            )
            shown += again.shown(actions)
    return shown


def from_file(config: Config, environment: Environment, path: str) -> list[Demonstration]:
    """Every episode is imitated, and some that were won also under their own hindsight."""
    random = np.random.RandomState(config.seed)
    held_out = set(environment.tasks(HELD_OUT) if config.env.held_out else ())
    scripts = read_scripts(path, environment.response_for, {})
    if left_out := sum(script.task in held_out for script in scripts):
        logger.warning("%d episodes play held-out tasks, and are not imitated.", left_out)
    shown: list[Demonstration] = []
    for script in (script for script in scripts if script.task not in held_out):
        played = Played(replay(environment, script), script.responses)
        shown += played.shown([])
        if played.actions and random.rand() < config.imitate.hindsight_share:
            shown += played.shown(played.actions)
    if not shown:
        raise UserError(f"The episodes in {path} have no turns to imitate. Give each some actions.")
    return shown
