"""From an update's rows and scores to its credit, on arrays that are padded to a few shapes."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from uniopsd.config import Config
from uniopsd.credit import Controller, Credit, Rows, assign_credit, make_rows
from uniopsd.credit.rules import Rule
from uniopsd.model.sharding import fetch, put
from uniopsd.model.spec import ModelSpec
from uniopsd.records import Row, Scores, State

# Up to this size credit costs next to nothing, so smaller updates share one compiled program.
_FEWEST_ROWS = 1024
_FEWEST_TOKENS = 512

# What a rule may ask for, by the argument of `make_rows` that takes it.
OPTIONAL_COLUMNS: dict[str, Callable[[Row, Scores], Any]] = {
    "turn": lambda row, scores: row.index,
    "won": lambda row, scores: row.episode.won,
    "valid": lambda row, scores: row.turn.valid,
    "logprobs": lambda row, scores: scores.behaviour,
    "states": lambda row, scores: row.states,
    "spans": lambda row, scores: scores.span,
}


def _bucket(size: int, least: int, most: int) -> int:
    """The power of two that holds `size`, within the limits. It is never less than `size`."""
    power_of_two = 1 << (max(size, least) - 1).bit_length()
    return max(min(power_of_two, most), size)


def most_rows(config: Config) -> int:
    return config.rollout.tasks * config.rollout.group_size * config.env.max_turns


def credit_shape(
    rows: int, longest: int, config: Config, response_limit: int, replicas: int
) -> tuple[int, int]:
    """The (rows, tokens) that an update is padded to, given its rows and its longest response.

    It depends on this update alone, so a resumed run computes what an unbroken one does.
    """
    height = _bucket(rows, _FEWEST_ROWS, most_rows(config))
    height += -height % replicas
    return height, _bucket(longest, _FEWEST_TOKENS, response_limit)


def padded_rows(
    rows: Sequence[Row], scores: Sequence[Scores], columns: Sequence[str], shape: tuple[int, int]
) -> Rows:
    """The arrays that a rule reads, with these of the optional columns."""
    optional = {name: list(map(OPTIONAL_COLUMNS[name], rows, scores)) for name in columns}
    constrained = any(row.turn.allowed is not None for row in rows)
    return make_rows(
        task=[row.episode.group for row in rows],
        anchor=[row.anchor for row in rows],
        episode_return=[row.episode_return for row in rows],
        step_return=[row.step_return for row in rows],
        gaps=[row_scores.gaps for row_scores in scores],
        episode=[row.episode.number for row in rows],
        shape=shape,
        forced=[row.turn.forced for row in rows] if constrained else None,
        **optional,
    )


def numbers_in(method_state: Mapping[str, Any]) -> dict[str, np.float32]:
    """The part of a method's state that its jitted rule can take."""
    return {
        name: np.float32(value)
        for name, value in method_state.items()
        if isinstance(value, int | float)
    }


def assign_advantages(
    rule: Rule,
    columns: Sequence[str],
    rows: Sequence[Row],
    scores: Sequence[Scores],
    state: State,
    config: Config,
    spec: ModelSpec,
    response_limit: int,
) -> tuple[Credit, Controller]:
    """The credit of the update that follows `state`, and the controller for the one after."""
    longest = max(len(row_scores.gaps) for row_scores in scores)
    shape = credit_shape(len(rows), longest, config, response_limit, spec.replicas)
    padded = put(padded_rows(rows, scores, columns, shape), spec.mesh)
    controller = Controller(*state.controller)
    update = np.int32(state.update + 1)
    numbers = numbers_in(state.method_state)
    return fetch(assign_credit(padded, controller, update, rule, config.credit, numbers), spec.mesh)
