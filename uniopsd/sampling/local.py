"""Our own engine: it turns requests into tokens for the scheduler, and its tokens into text."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from uniopsd.records import Turn, Weights
from uniopsd.sampling.constraint import Choices, choices_among
from uniopsd.sampling.engine import Request, Response, SamplingParams
from uniopsd.sampling.policy import Policy
from uniopsd.sampling.scheduler import Scheduling, new_scheduler
from uniopsd.sampling.sequence import TokenSequence
from uniopsd.text.chat import Chat, Fitted
from uniopsd.text.conversation import fitted
from uniopsd.text.messages import as_messages, is_prefill
from uniopsd.text.transcript import Transcript


class _Pending(NamedTuple):
    """What is kept of a request while its tokens are sampled."""

    request: Request
    prompt: Fitted
    choices: Choices | None


class LocalEngine:
    """An `Engine` that samples on this host's devices."""

    def __init__(self, chat: Chat, scheduler: Scheduling) -> None:
        self._chat = chat
        self._scheduler = scheduler
        self._pending: dict[TokenSequence, _Pending] = {}
        # By the identity of an episode's history, which is kept so that no other takes its place.
        self._transcripts: dict[int, tuple[Sequence[Turn], Transcript]] = {}

    @property
    def busy(self) -> bool:
        return bool(self._pending)

    def submit(self, requests: Sequence[Request]) -> None:
        chat = self._chat
        prompts = [request.prompt for request in requests if not request.tools]
        chat.tokenise_ahead([prompt for prompt in prompts if isinstance(prompt, str)])
        for request in requests:
            prompt = self._fitted(request)
            if prompt.shortened:
                chat.warn_once(
                    f"A prompt is longer than {chat.limits.prompt} tokens. Such prompts are "
                    "shortened, and counted as `prompts_shortened`. Raise "
                    "rollout.max_prompt_tokens to keep them whole."
                )
            choices = choices_among(tuple(request.choices), chat) if request.choices else None
            trie = choices.trie if choices else None
            sequence = TokenSequence(prompt.prompt_ids, request.seed, chat.limits.response, trie)
            self._pending[sequence] = _Pending(request, prompt, choices)
            self._scheduler.add(sequence)

    def step(self) -> list[Response]:
        return [self._response(sequence) for sequence in self._scheduler.step()]

    def _fitted(self, request: Request) -> Fitted:
        """The first prompt that fits of those on offer, or else the last one, cut."""
        chat = self._chat
        prompt = request.prompt
        if not isinstance(prompt, str):
            return self._transcript(request.history).fitted(prompt, request.tools, request.history)
        if request.tools or chat.fits(prompt):
            return fitted(chat, prompt, request.tools)
        for prompt in request.shorter_prompts():
            if isinstance(prompt, str) and chat.fits(prompt):
                break
        return fitted(chat, prompt)._replace(shortened=True)

    def _transcript(self, history: Sequence[Turn]) -> Transcript:
        if id(history) not in self._transcripts:
            self._transcripts[id(history)] = history, Transcript(self._chat)
        _, transcript = self._transcripts[id(history)]
        return transcript

    def _response(self, sequence: TokenSequence) -> Response:
        chat = self._chat
        request, prompt, choices = self._pending.pop(sequence)
        tokens = sequence.tokens
        token_ids = np.array(tokens, np.int32)
        logprobs = np.array(sequence.logprobs, np.float32)
        if choices is not None:
            text = choices.responses[tuple(tokens)]
            allowed = choices.allowed_along(tokens)
            return Response(request, prompt, text, token_ids, logprobs, allowed)
        # Where the prompt began the response, the template did not.
        continued = is_prefill(as_messages(request.prompt)[-1])
        text = chat.decode(tokens) if continued else chat.response(tokens)
        return Response(request, prompt, text, token_ids, logprobs, cut_off=chat.is_cut_off(tokens))


def new_engine(
    policy: Policy, weights: Weights, requests_at_once: int, sampling: SamplingParams
) -> LocalEngine:
    """An engine on a frozen copy of the weights. Every host must make one at the same time."""
    return LocalEngine(policy.chat, new_scheduler(policy, weights, requests_at_once, sampling))
