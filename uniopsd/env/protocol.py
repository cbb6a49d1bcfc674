"""What the pool asks of an actor, and what the actor reports back."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

from uniopsd.config import EnvConfig
from uniopsd.env.registry import Constructor
from uniopsd.env.steps import Step
from uniopsd.records import Prompt


class ActorSettings(NamedTuple):
    env: EnvConfig
    constrain: bool
    threaded: bool  # whether commands run side by side, or one after another
    make: Constructor | None = None  # for an environment that a worker cannot import


class Command(NamedTuple):
    """Work on one episode: a reset if there is a `task`, and then a step for each response."""

    episode: int
    task: str | None
    seed: int
    responses: list[str]
    wants_shorter_prompts: bool = False
    group: list[Step] | None = None  # Or else: the last steps of a group, which await their rewards


@dataclasses.dataclass(frozen=True)
class Stepped:
    """One reset or step. Its prompt lacks the first `kept` messages, which the last one had."""

    episode: int
    step: Step
    kept: int


@dataclasses.dataclass(frozen=True)
class ShorterPrompts:
    episode: int
    prompts: list[Prompt]


@dataclasses.dataclass(frozen=True)
class GroupRewarded:
    episode: int
    steps: list[Step]


@dataclasses.dataclass(frozen=True)
class Failed:
    """An exception, after which the episode may be replayed."""

    episode: int
    cause: str
    traceback: str = ""  # within the user's code


@dataclasses.dataclass(frozen=True)
class Refused:
    """A `UserError`, which stops the run."""

    message: str
    traceback: str = ""  # of its cause, within the user's code


@dataclasses.dataclass(frozen=True)
class SharedGenerators:
    """Threads have drawn from the global generators. The pool warns of that once."""

    text: str


class Ready:
    """The actor has started, or has prefetched. The clocks of its steps start again."""


class Died:
    """The actor's process has ended."""


Report = (
    Stepped | ShorterPrompts | GroupRewarded | Failed | Refused | SharedGenerators | Ready | Died
)
Reporter = Callable[[Report], None]
