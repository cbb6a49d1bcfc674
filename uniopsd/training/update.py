"""One update, in the order of the paper's algorithm table."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from uniopsd.credit import Controller, Credit, assign_credit, make_rows
from uniopsd.learn.losses import PolicyLoss, Targets
from uniopsd.learn.methods import Method
from uniopsd.learn.optimiser import Example, optimise
from uniopsd.learn.scores import Scorer
from uniopsd.model.sharding import fetch, put
from uniopsd.model.spec import frozen_copy
from uniopsd.records import Episode, Learner, Row, Scores, State
from uniopsd.rollout.episodes import rows_of
from uniopsd.rollout.policy import Policy
from uniopsd.rollout.tasks import training_episodes
from uniopsd.timing import phase
from uniopsd.training.player import Player

Steps = list[dict[str, float]]  # each optimiser step's loss terms and gradient norm


class Results(NamedTuple):
    """What an update saw and did, for its metrics and its logged rows."""

    episodes: list[Episode]
    rows: list[Row]
    scores: list[Scores]
    credit: Credit
    steps: Steps


def update(
    state: State, tasks: Sequence[str], method: Method, player: Player, scorer: Scorer
) -> tuple[State, Results]:
    """The numbers are the table's lines. Only the last step uses up the old state's arrays."""
    policy, config = player.policy, player.policy.config

    # 1. Sample groups of episodes from the frozen policy. Record returns and anchors.
    episodes = sample(player, method, state, tasks)
    rows = rows_of(episodes, config)

    # 2. Show failed episodes a successful peer, and score the same tokens under that prefix.
    state = with_teacher(policy, method, state)
    scores = score(policy, method, state, rows, scorer)

    # 3-7. Weigh outcome against hindsight credit, by the correlation of earlier updates.
    credit, controller = weigh(policy, method, state, rows, scores)

    # 8. Optimise the clipped surrogate, with the scores and the advantages held fixed.
    learner, steps = learn(policy, method, state, rows, scores, credit)

    state = dataclasses.replace(
        state, learner=learner, controller=controller, update=state.update + 1
    )
    return state, Results(episodes, rows, scores, credit, steps)


@phase("rollout")
def sample(player: Player, method: Method, state: State, tasks: Sequence[str]) -> list[Episode]:
    config = player.policy.config
    orders, temperature = (
        training_episodes(tasks, config, state.update + 1),
        config.rollout.temperature,
    )
    return player.play(state.policy_weights, orders, temperature, method.student_skills)


def with_teacher(policy: Policy, method: Method, state: State) -> State:
    """The teacher is the policy itself, unless the method keeps a stale copy and renews it."""
    if not method.stale_teacher or state.update % policy.config.teacher.refresh_every:
        return state
    return dataclasses.replace(state, stale_teacher=frozen_copy(policy.spec, state.learner.weights))


@phase("score")
def score(
    policy: Policy, method: Method, state: State, rows: Sequence[Row], scorer: Scorer
) -> list[Scores]:
    taught = policy.chat.taught(rows, method.teacher(rows, policy.config))
    return scorer.scores(state, rows, taught, reference=policy.config.loss.kl > 0)


def span_of(policy: Policy, method: Method, row: Row) -> tuple[int, int]:
    tag = policy.config.teacher.span_tag if method.shapes_spans else ""
    return policy.chat.span(row.turn.response_ids, tag)


@phase("credit")
def weigh(
    policy: Policy, method: Method, state: State, rows: Sequence[Row], scores: Sequence[Scores]
) -> tuple[Credit, Controller]:
    """Rows are padded to the most that an update can have, so one shape serves the run."""
    config, spec = policy.config, policy.spec
    most = config.rollout.tasks * config.rollout.group_size * config.env.max_turns
    padded = make_rows(
        task=[row.episode.group for row in rows],
        anchor=[row.anchor for row in rows],
        episode_return=[row.episode_return for row in rows],
        step_return=[row.step_return for row in rows],
        gaps=[x.gaps for x in scores],
        episode=[row.episode.number for row in rows],
        spans=[span_of(policy, method, row) for row in rows],
        shape=(most + -most % spec.replicas, policy.chat.limits.response),
        forced=[row.turn.forced for row in rows],
    )
    inputs = put(padded, spec.mesh), Controller(*state.controller), np.int32(state.update + 1)
    return fetch(assign_credit(*inputs, method.advantage, config.credit), spec.mesh)


@phase("learn")
def learn(
    policy: Policy,
    method: Method,
    state: State,
    rows: Sequence[Row],
    scores: Sequence[Scores],
    credit: Credit,
) -> tuple[Learner, Steps]:
    examples = []
    for row, x, advantages in zip(rows, scores, credit.advantages, strict=False):
        fixed = advantages[: len(x.gaps)], x.behaviour, x.reference, x.behaviour + x.gaps
        turn = row.turn
        examples.append(
            Example(turn.prompt_ids, turn.response_ids, Targets._make(fixed), turn.allowed)
        )
    loss = PolicyLoss(policy.config.loss, method.auxiliary, method.policy_weight)
    return optimise(policy.spec, policy.layout, policy.config, loss, state, examples)
