"""Fits the prompts of episodes within the limit on length, and reads their responses."""

from collections.abc import Callable, Iterable, Sequence

from uniopsd.records import Message, Prompt, Turn
from uniopsd.text.chat import Chat, Fitted
from uniopsd.text.conversation import fitted
from uniopsd.text.growing_prompt import GrowingPrompt
from uniopsd.text.messages import as_messages, is_prefill


class Prompter:
    """Serves one batch of episodes, and remembers how far each conversation is tokenised."""

    def __init__(self, chat: Chat) -> None:
        self._chat = chat
        # By the identity of an episode's history, which is kept so that no other takes its place.
        self._conversations: dict[int, tuple[Sequence[Turn], GrowingPrompt]] = {}

    def fitted(
        self,
        prompt: Prompt,
        tools: list[Message] | None = None,
        history: Sequence[Turn] = (),
        shorter_prompts: Callable[[], Iterable[Prompt]] = tuple,
    ) -> Fitted:
        """The first prompt that fits of those on offer, or else the last one, cut."""
        chat = self._chat
        if not isinstance(prompt, str):
            found = self._conversation(history).fitted(prompt, tools, history)
        elif tools or chat.fits(prompt):
            found = fitted(chat, prompt, tools)
        else:
            for prompt in shorter_prompts():
                if isinstance(prompt, str) and chat.fits(prompt):
                    break
            found = fitted(chat, prompt)._replace(shortened=True)
        if found.shortened:
            chat.warn_once(
                f"A prompt is longer than {chat.limits.prompt} tokens. Such prompts are "
                "shortened, and counted as `prompts_shortened`. Raise "
                "rollout.max_prompt_tokens to keep them whole."
            )
        return found

    def _conversation(self, history: Sequence[Turn]) -> GrowingPrompt:
        if id(history) not in self._conversations:
            self._conversations[id(history)] = history, GrowingPrompt(self._chat)
        _, conversation = self._conversations[id(history)]
        return conversation

    def response(self, prompt: Prompt, tokens: Sequence[int]) -> str:
        """What the environment gets. Where the prompt began the response, the template did not."""
        chat = self._chat.for_prompt(prompt)
        continued = is_prefill(as_messages(prompt)[-1])
        return chat.decode(tokens) if continued else chat.response(tokens)
