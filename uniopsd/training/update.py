"""One update, in the order of the paper's algorithm table."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from uniopsd.credit import Controller, Credit, assign_credit, make_rows
from uniopsd.learn.losses import PolicyLoss
from uniopsd.learn.methods import Method
from uniopsd.learn.minibatches import loss_settings, minibatches
from uniopsd.learn.optimiser import optimise
from uniopsd.learn.scores import Scorer
from uniopsd.learn.teachers import newest_peers
from uniopsd.model.sharding import fetch, put
from uniopsd.model.spec import frozen_copy
from uniopsd.records import Episode, Learner, Row, Scores, State
from uniopsd.rollout.episodes import rows_of
from uniopsd.rollout.policy import Policy
from uniopsd.rollout.resampling import with_signal
from uniopsd.rollout.tasks import training_episodes
from uniopsd.timing import phase
from uniopsd.training.player import Player

Steps = list[dict[str, float]]  # each optimiser step's loss terms and gradient norm


class Results(NamedTuple):
    """What an update saw and did, for its metrics and its logged rows."""

    episodes: list[Episode]  # all that were played, also those that resampling replaced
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
    played, episodes = sample(player, method, state, tasks)
    rows = rows_of(episodes, config)

    # 2. Show failed episodes a successful peer, and score the same tokens under that prefix.
    state = with_teacher(policy, method, state)
    scores = score(policy, method, state, rows, scorer)

    # 3-7. Weigh outcome against hindsight credit, by the correlation of earlier updates.
    credit, controller = weigh(policy, method, state, rows, scores)

    # 8. Optimise the clipped surrogate, with the scores and the advantages held fixed.
    learner, steps = learn(policy, method, state, rows, scores, credit)

    peers = newest_peers(rows, state.peers) if method.remembers_peers else ()
    state = dataclasses.replace(
        state, learner=learner, controller=controller, update=state.update + 1, peers=peers
    )
    return state, Results(played, rows, scores, credit, steps)


@phase("rollout")
def sample(
    player: Player, method: Method, state: State, tasks: Sequence[str]
) -> tuple[list[Episode], list[Episode]]:
    config, weights = player.policy.config, state.policy_weights

    def play(retry: int) -> list[Episode]:
        orders = training_episodes(tasks, config, state.update + 1, retry)
        return player.play(weights, orders, config.rollout.temperature, method.student_skills)

    return with_signal(play, config.rollout.rounds)


def with_teacher(policy: Policy, method: Method, state: State) -> State:
    """The teacher is the policy itself, unless the method keeps a stale copy and renews it."""
    if not method.stale_teacher or state.update % policy.config.teacher.refresh_every:
        return state
    return dataclasses.replace(state, stale_teacher=frozen_copy(policy.spec, state.learner.weights))


@phase("score")
def score(
    policy: Policy, method: Method, state: State, rows: Sequence[Row], scorer: Scorer
) -> list[Scores]:
    taught = policy.chat.taught(rows, method.prefixes(rows, policy.config, state.peers))
    loss = policy.config.loss
    rescore = loss.ratio == "row" or loss.importance_cap > 0  # These feel the sampler's rounding.
    return scorer.scores(state, rows, taught, loss.kl > 0, rescore)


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
    optional: dict[str, Any] = {
        "turn": [row.index for row in rows],
        "won": [row.episode.won for row in rows],
        "valid": [row.turn.valid for row in rows],
        "logprobs": [x.behaviour for x in scores],
        "states": [row.states for row in rows],
    }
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
        **{name: optional[name] for name in method.reads},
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
    config = policy.config
    batches = minibatches(rows, scores, credit.advantages, config, policy.chat.limits.response)
    loss = PolicyLoss(
        loss_settings(config, state.update + 1), method.auxiliary, method.policy_weight
    )
    return optimise(policy.spec, policy.layout, config, loss, state, batches)
