"""A list of messages as tokens. The model's earlier responses keep the ids that were sampled.

So each prompt begins with the one before and its response, and that history is computed once.
"""

import bisect
from collections.abc import Sequence
from typing import Any

from uniopsd.errors import UserError
from uniopsd.records import Ids, Message, Prompt, Turn
from uniopsd.rollout.chat import Chat, Fitted, cut_middle
from uniopsd.rollout.messages import as_messages, text_of

_HOLE = "\U0010fffc"  # a private character, on both sides of the number of a sampled response


def _with_holes(messages: list[Message], turns: Sequence[Turn]) -> list[Message]:
    """Matches assistant messages to turns by their text, from the newest backwards."""
    found, earlier = [], [*enumerate(turns)]
    for message in reversed(messages):
        text = (message.get("content") or "").replace(_HOLE, "")
        if message["role"] == "assistant" and not message.get("tool_calls"):
            same = [number for number, turn in earlier if turn.response.strip() == text.strip()]
            if same:
                text, earlier = f"{_HOLE}{same[-1]}{_HOLE}", earlier[: same[-1]]
        found.append(message | {"content": text})
    return found[::-1]


def _ids(chat: Chat, messages: list[Message], tools: Any, turns: Sequence[Turn]) -> Ids:
    *pieces, last = chat.render(_with_holes(messages, turns), tools).split(_HOLE)
    parts = []
    for text, number in zip(pieces[::2], pieces[1::2], strict=True):
        sampled, opening = turns[int(number)].response_ids, chat.template.opening
        ended = sampled[-1] in chat.end_tokens  # The template closes the message itself.
        parts += [
            chat.encode(text.removesuffix(opening) + opening),
            sampled[: len(sampled) - ended],
        ]
    return chat.joined(*parts, chat.encode(last))


def fitted(
    chat: Chat, prompt: Prompt, tools: list[Any] | None = None, turns: Sequence[Turn] = ()
) -> Fitted:
    """Too long a conversation loses its oldest turns, then the middle of its longest message.

    What precedes the first response holds the task, and stays.
    """
    if isinstance(prompt, str) and not tools:
        return chat.fitted(prompt)

    def fits(messages: list[Message]) -> bool:
        return len(_ids(chat, messages, tools, turns)) <= chat.limits.prompt

    kept = whole = as_messages(prompt)
    if not fits(kept):
        answers = [i for i, message in enumerate(whole) if message["role"] == "assistant"]
        shorter = [whole[: answers[0]] + whole[start:] for start in answers] or [whole]
        kept = shorter[bisect.bisect_left(shorter[:-1], True, key=fits)]
        for index in sorted(range(len(kept)), key=lambda i: -len(text_of([kept[i]]))):
            if not fits(kept):
                kept = _cut(kept, index, fits)
    if not 0 < len(ids := _ids(chat, kept, tools, turns)) <= chat.limits.prompt:
        raise UserError(
            f"A conversation cannot be brought to between 1 and {chat.limits.prompt} tokens: it is "
            "empty, or its tools and roles alone are longer. See rollout.max_prompt_tokens."
        )
    return Fitted(text_of(kept), ids, kept is not whole, conversation=True)


def _cut(messages: list[Message], index: int, fits: Any) -> list[Message]:
    def with_text(text: str) -> list[Message]:
        return [*messages[:index], messages[index] | {"content": text}, *messages[index + 1 :]]

    return with_text(cut_middle(text_of([messages[index]]), lambda text: fits(with_text(text))))
