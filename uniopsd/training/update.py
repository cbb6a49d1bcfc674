"""One update, in the order of the paper's algorithm table."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from uniopsd.config import Config
from uniopsd.console.timing import phase
from uniopsd.credit import Controller, Credit
from uniopsd.learn.advantages import assign_advantages
from uniopsd.learn.losses import PolicyLoss
from uniopsd.learn.minibatches import loss_settings, minibatches
from uniopsd.learn.optimiser import optimise
from uniopsd.learn.scores import Scorer, Teacher
from uniopsd.methods import Experience, Method
from uniopsd.records import Episode, Learner, Row, Scores, State
from uniopsd.rollout.collector import Collector
from uniopsd.rollout.resampling import with_signal
from uniopsd.rollout.rows import rows_of
from uniopsd.rollout.tasks import training_episodes
from uniopsd.sampling.engine import SamplingParams
from uniopsd.sampling.policy import Policy
from uniopsd.training.scoring import score_rows

Steps = list[dict[str, float]]  # each optimiser step's loss terms and gradient norm


class Results(NamedTuple):
    """What an update saw and did, for its metrics and its logged rows."""

    episodes: list[Episode]  # all that were played, also those that resampling replaced
    experience: Experience
    steps: Steps

    @property
    def rows(self) -> Sequence[Row]:
        return self.experience.rows


def update(
    state: State,
    tasks: Sequence[str],
    method: Method,
    collector: Collector,
    scorer: Scorer,
    second_model: Teacher | None = None,
) -> tuple[State, Results]:
    """Trains for one update, and returns the new state. The numbers are the table's lines.

    Only the last step uses up the old state's arrays.
    """
    policy = collector.policy
    config = policy.config
    number = state.update + 1
    state = dataclasses.replace(state, method_state=method.filled(state.method_state))

    # 1. Sample groups of episodes from the frozen policy. Record returns and anchors.
    played, episodes = sample(collector, method, state, tasks, config)
    rows = rows_of(episodes, config)

    # 2. Show failed episodes a successful peer, and score the same tokens under that prefix.
    with phase("score"):
        state, scores = score_rows(policy, scorer, method, state, rows, second_model)

    # 3-7. Weigh outcome against hindsight credit, by the correlation of earlier updates.
    credit, controller = compute_credit(policy, method, state, rows, scores)
    experience = Experience(number, rows, scores, credit, state.method_state, config)
    method_state = method.state_after(experience)

    # 8. Optimise the clipped surrogate, with the scores and the advantages held fixed.
    learner, steps = learn(policy, method, state, experience)

    state = dataclasses.replace(
        state, learner=learner, controller=controller, method_state=method_state, update=number
    )
    return state, Results(played, experience, steps)


@phase("rollout")
def sample(
    collector: Collector, method: Method, state: State, tasks: Sequence[str], config: Config
) -> tuple[list[Episode], list[Episode]]:
    """All episodes that were played, and those of them to learn from."""
    sampling = SamplingParams(config.rollout.temperature)
    decorate = method.student_decorator(config) or str

    def play(retry: int) -> list[Episode]:
        orders = training_episodes(tasks, config, state.update + 1, retry)
        return collector.collect(state.policy_weights, orders, sampling, decorate)

    return with_signal(play, config.rollout.rounds)


@phase("credit")
def compute_credit(
    policy: Policy, method: Method, state: State, rows: Sequence[Row], scores: Sequence[Scores]
) -> tuple[Credit, Controller]:
    """The rows' advantages by the method's rule, and the controller for the next update."""
    limit = policy.chat.limits.response
    return assign_advantages(
        method.advantage, method.reads, rows, scores, state, policy.config, policy.spec, limit
    )


@phase("learn")
def learn(
    policy: Policy, method: Method, state: State, experience: Experience
) -> tuple[Learner, Steps]:
    """An optimiser step for each minibatch."""
    config = experience.config
    advantages = np.asarray(experience.credit.advantages)
    limit = policy.chat.limits.response
    weights = method.loss_weights(experience)
    batches = minibatches(
        experience.rows, experience.scores, advantages, config, limit, method.auxiliary, weights
    )
    settings = loss_settings(config, experience.update)
    loss = PolicyLoss(settings, method.auxiliary, method.policy_weight)
    return optimise(policy.spec, policy.layout, config, loss, state, batches)
