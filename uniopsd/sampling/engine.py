"""The contract between the episode loop and whatever answers prompts. It loads no JAX."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, Protocol

from uniopsd.records import Allowed, Ids, Message, Prompt, Turn, Values
from uniopsd.text.chat import Fitted


class SamplingParams(NamedTuple):
    """As in transformers, `top_k` cuts first, and `top_p` takes its share of what is left."""

    temperature: float
    top_k: int = 0
    top_p: float = 1.0


@dataclasses.dataclass(frozen=True, eq=False)
class Request:
    """One prompt that wants a response."""

    prompt: Prompt
    seed: Sequence[int | str]  # all that the response's noise depends on
    tools: list[Message] | None = None  # their schemas
    history: Sequence[Turn] = ()  # the episode's earlier turns, whose sampled ids are reused
    choices: Sequence[str] | None = None  # the only responses that a constraint allows
    shorter_prompts: Callable[[], Iterable[Prompt]] = tuple  # asked for if `prompt` is too long


@dataclasses.dataclass(frozen=True)
class Response:
    """The answer to a request. An engine that has no tokens leaves the arrays empty."""

    request: Request
    prompt: Fitted  # as the model saw it
    text: str
    token_ids: Ids
    logprobs: Values
    allowed: Allowed | None = None  # under a constraint, the tokens that each could have been
    cut_off: bool = False  # whether a limit on length ended it, and not the model


class Engine(Protocol):
    """Requests go in, and responses come out in the order in which they end."""

    @property
    def busy(self) -> bool:
        """Whether a request has not been answered yet."""

    def submit(self, requests: Sequence[Request]) -> None:
        """Queues requests, without waiting for their responses."""

    def step(self) -> list[Response]:
        """Works for a short while, and returns the responses that ended meanwhile."""
