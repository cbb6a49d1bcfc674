"""One update, in the order of the paper's algorithm table. It samples nothing."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from uniopsd.console.timing import phase
from uniopsd.credit import Controller, Credit
from uniopsd.learn.advantages import assign_advantages
from uniopsd.learn.losses import PolicyLoss
from uniopsd.learn.minibatches import loss_settings, minibatches
from uniopsd.learn.optimiser import optimise
from uniopsd.methods import Experience
from uniopsd.records import Episode, Learner, Row, Scores, State
from uniopsd.rollout.rows import rows_of
from uniopsd.training.scoring import score_rows
from uniopsd.training.setup import Setup
from uniopsd.training.teacher_weights import teacher_of, with_renewed_teacher

Steps = list[dict[str, float]]  # each optimiser step's loss terms and gradient norm


class Results(NamedTuple):
    """What an update saw and did, for its metrics and its logged rows."""

    experience: Experience
    steps: Steps


def update(state: State, episodes: Sequence[Episode], setup: Setup) -> tuple[State, Results]:
    """Learns from finished episodes, and returns the new state. The numbers are the table's lines.

    Only the last step uses up the old state's arrays.
    """
    config, method = setup.config, setup.method
    number = state.update + 1
    state = dataclasses.replace(state, method_state=method.filled(state.method_state))
    state = with_renewed_teacher(state, setup)

    # 1. The frozen policy has sampled groups of episodes. Record returns and anchors.
    rows = rows_of(episodes, config)

    # 2. Show failed episodes a successful peer, and score the same tokens under that prefix.
    with phase("score"):
        scores = score_rows(rows, state, teacher_of(state, setup), setup)

    # 3-7. Weigh outcome against hindsight credit, by the correlation of earlier updates.
    credit, controller = compute_credit(rows, scores, state, setup)
    experience = Experience(number, rows, scores, credit, state.method_state, config)
    method_state = method.state_after(experience)

    # 8. Optimise the clipped surrogate, with the scores and the advantages held fixed.
    learner, steps = learn(experience, state, setup)

    state = dataclasses.replace(
        state, learner=learner, controller=controller, method_state=method_state, update=number
    )
    return state, Results(experience, steps)


@phase("credit")
def compute_credit(
    rows: Sequence[Row], scores: Sequence[Scores], state: State, setup: Setup
) -> tuple[Credit, Controller]:
    """The rows' advantages by the method's rule, and the controller for the next update."""
    method = setup.method
    limit = setup.chat.limits.response
    return assign_advantages(
        method.advantage, method.reads, rows, scores, state, setup.config, setup.scorer.spec, limit
    )


@phase("learn")
def learn(experience: Experience, state: State, setup: Setup) -> tuple[Learner, Steps]:
    """An optimiser step for each minibatch."""
    config, method = setup.config, setup.method
    advantages = np.asarray(experience.credit.advantages)
    limit = setup.chat.limits.response
    weights = method.loss_weights(experience)
    batches = minibatches(
        experience.rows, experience.scores, advantages, config, limit, method.auxiliary, weights
    )
    settings = loss_settings(config, experience.update)
    loss = PolicyLoss(settings, method.auxiliary, method.policy_weight)
    return optimise(setup.scorer.spec, setup.scorer.layout, config, loss, state, batches)
