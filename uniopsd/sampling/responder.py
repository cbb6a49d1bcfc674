"""What the episode loop talks to: prompts in, text out. It loads no JAX."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, Protocol

from uniopsd.records import Allowed, Ids, Message, Prompt, Turn, Values
from uniopsd.sampling.constraint import Choices, choices_among
from uniopsd.sampling.engine import Engine, Request, Response
from uniopsd.text.chat import Chat, Fitted
from uniopsd.text.prompter import Prompter


@dataclasses.dataclass(frozen=True, eq=False)
class Query:
    """One prompt, as an environment gave it."""

    prompt: Prompt
    seed: Sequence[int | str]  # all that the reply's noise depends on
    tools: list[Message] | None = None  # their schemas
    history: Sequence[Turn] = ()  # the episode's earlier turns, whose sampled ids are reused
    choices: Sequence[str] | None = None  # the only responses that a constraint allows
    shorter_prompts: Callable[[], Iterable[Prompt]] = tuple  # asked for if `prompt` is too long


class Reply(NamedTuple):
    """The answer to a query. A served model has no tokens, and leaves the arrays empty."""

    query: Query
    prompt: Fitted  # as the model saw it
    text: str
    token_ids: Ids
    logprobs: Values
    allowed: Allowed | None = None  # under a constraint, the tokens that each could have been
    cut_off: bool = False  # whether a limit on length ended it, and not the model


class Responder(Protocol):
    """An engine with a tokenizer, or a served model. Its methods are as an `Engine`'s."""

    @property
    def busy(self) -> bool:
        """Whether a query has not been answered yet."""

    def submit(self, queries: Sequence[Query]) -> None: ...

    def step(self) -> list[Reply]: ...


class EngineResponder:
    """Turns queries into tokens for an engine, and its tokens into text."""

    def __init__(self, chat: Chat, engine: Engine) -> None:
        self._chat = chat
        self._engine = engine
        self._prompter = Prompter(chat)
        self._pending: dict[Request, tuple[Query, Fitted, Choices | None]] = {}

    @property
    def busy(self) -> bool:
        return bool(self._pending)

    def submit(self, queries: Sequence[Query]) -> None:
        prompts = [query.prompt for query in queries if not query.tools]
        self._chat.tokenise_ahead([prompt for prompt in prompts if isinstance(prompt, str)])
        self._engine.submit([self._request(query) for query in queries])

    def step(self) -> list[Reply]:
        return [self._reply(response) for response in self._engine.step()]

    def _request(self, query: Query) -> Request:
        chat = self._chat
        prompt = self._prompter.fitted(
            query.prompt, query.tools, query.history, query.shorter_prompts
        )
        choices = choices_among(tuple(query.choices), chat) if query.choices else None
        trie = choices.trie if choices else None
        request = Request(prompt.prompt_ids, query.seed, chat.limits.response, trie)
        self._pending[request] = query, prompt, choices
        return request

    def _reply(self, response: Response) -> Reply:
        request, token_ids, logprobs = response
        query, prompt, choices = self._pending.pop(request)
        tokens = token_ids.tolist()
        if choices is not None:
            text = choices.responses[tuple(tokens)]
            return Reply(query, prompt, text, token_ids, logprobs, choices.allowed_along(tokens))
        text = self._prompter.response(query.prompt, tokens)
        cut_off = self._chat.is_cut_off(tokens)
        return Reply(query, prompt, text, token_ids, logprobs, cut_off=cut_off)
