"""Teachers: what they read beside each row's prompt, and the weights that read it.

A context function returns one entry for each row: text, a list of messages, or a tuple of several
such. "" leaves a row untaught, unless the teacher is a second model. None always does.
"""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from uniopsd.config import Config
from uniopsd.errors import UserError
from uniopsd.learn.skills import load_bank
from uniopsd.records import Episode, Message, Peer, Row, Weights
from uniopsd.usercode.imports import find_attribute

TeacherContext = Callable[[Sequence[Row], Config], Sequence[Any]]
# (the teacher's weights so far, the trained weights, the update, config) -> its weights now
TeacherWeights = Callable[[Weights, Weights, int, Config], Weights]


def hindsight_prefix(actions: Sequence[str]) -> str:
    """The paper's wording of a successful peer's actions."""
    listed = "".join(f"{number}. {action}\n" for number, action in enumerate(actions, 1))
    return (
        "[Privileged Hindsight Information]\n"
        f"Another attempt at this exact task succeeded. Its action sequence was:\n{listed}\n"
    )


def privileged_prefix(text: str | None) -> str:
    """The wording of an environment's privileged text; "" where there is none."""
    return f"[Privileged Information]\n{text}\n\n" if text and text.strip() else ""


def peers_of(rows: Sequence[Row]) -> dict[str, Peer]:
    """Each group's successful episode with the lowest number, unless it ran no action."""
    winners: dict[str, Episode] = {}
    for row in rows:
        episode = row.episode
        earlier = winners.get(episode.group)
        if episode.won and (earlier is None or episode.number < earlier.number):
            winners[episode.group] = episode
    peers = {group: Peer(winner.task, winner.actions) for group, winner in winners.items()}
    return {group: found for group, found in peers.items() if found.actions}


def untaught(rows: Sequence[Row], config: Config) -> list[str]:
    """No row is taught."""
    return [""] * len(rows)


def peer(rows: Sequence[Row], config: Config) -> list[str]:
    """Failed episodes see the actions of their group's successful peer."""
    prefixes = {group: hindsight_prefix(found.actions) for group, found in peers_of(rows).items()}
    return ["" if row.episode.won else prefixes.get(row.episode.group, "") for row in rows]


def skills(rows: Sequence[Row], config: Config) -> list[str]:
    """Every row sees the general skills and its task's."""
    bank = load_bank(config.teacher)
    return [bank.block(row.turn.prompt, row.episode.skill_hint) for row in rows]


def privileged(rows: Sequence[Row], config: Config) -> list[str]:
    """A row sees the `info["privileged"]` that held when its prompt was given."""
    return [privileged_prefix(row.turn.privileged) for row in rows]


def no_context(rows: Sequence[Row], config: Config) -> list[list[Message]]:
    """Every row is taught, from the prompt alone. That takes other weights than the policy's."""
    return [[] for _ in rows]


CONTEXTS: dict[str, TeacherContext] = {
    "peer": peer,
    "skills": skills,
    "privileged": privileged,
    "none": no_context,
}


def named_context(config: Config) -> Callable[..., Sequence[Any]] | None:
    """The function that `teacher.context` names, or None if it leaves that to the method."""
    name = config.teacher.context
    if name == "auto":
        return None
    function = CONTEXTS.get(name) or find_attribute(name, "teacher.context")
    if not callable(function):
        raise UserError(f"teacher.context={name} must be a function of (rows, config).")
    return function


def given_state(function: Callable[..., Sequence[Any]], state: Mapping[str, Any]) -> TeacherContext:
    """The function with a method's state filled in, if it has a parameter of that name."""
    if "state" in inspect.signature(function).parameters:
        return functools.partial(function, state=state)
    return function


def stale_copy(kept: Weights, trained: Weights, update: int, config: Config) -> Weights:
    """Copies the trained weights every `teacher.refresh_every` updates, and when none are kept."""
    is_due = (update - 1) % config.teacher.refresh_every == 0
    return trained if is_due or not kept else kept


def moving_average(kept: Weights, trained: Weights, update: int, config: Config) -> Weights:
    """An exponential average of the trained weights. In bfloat16 its small steps would vanish."""
    return _mixed(kept or trained, trained, config.teacher.average_decay)


@jax.jit
def _mixed(old: Weights, new: Weights, decay: float) -> Weights:
    return {name: new[name] + decay * (old[name].astype(jnp.float32) - new[name]) for name in new}


# By `teacher.model`. Its other values need no weights to be kept.
COPIES: dict[str, TeacherWeights] = {"stale": stale_copy, "average": moving_average}
