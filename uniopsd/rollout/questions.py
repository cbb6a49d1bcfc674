"""Checks, before any episode, that the model will read each of a data set's questions whole."""

from collections.abc import Sequence

from uniopsd.config import Config
from uniopsd.console.progress import say, tracked
from uniopsd.env.environment import Environment
from uniopsd.errors import UserError
from uniopsd.records import Message, Prompt
from uniopsd.text.chat import Chat
from uniopsd.text.messages import Decorate, as_messages, decorated

_ROOM_FOR_A_TURN = 32  # tokens that frame a call and its result, whose texts can be shortened


def whole_questions(
    environment: Environment,
    tasks: Sequence[str],
    chat: Chat,
    config: Config,
    decorate: Decorate | None = None,
) -> Sequence[str]:
    """The tasks to play. One that is too long is refused, or left out if the config says so."""
    question_of = environment.optional("question")
    if question_of is None:
        return tasks
    if check_call := environment.optional("check_call"):
        check_call(chat.template.example_call())
    kept = []
    with environment.sandbox:  # once, and not for each row
        for task in tracked("Measuring prompts", tasks):
            question = question_of(task)
            if question is None or _fits(chat, config, decorate or str, *question):
                kept.append(task)
    if not kept:
        raise UserError("No row's prompt fits. Raise rollout.max_prompt_tokens.")
    if len(kept) < len(tasks):
        say(f"{len(tasks) - len(kept)} of {len(tasks)} rows are left out for their length.")
    return kept


def _fits(
    chat: Chat,
    config: Config,
    decorate: Decorate,
    where: str,
    prompt: Prompt,
    tools: list[Message],
    has_turns: bool,
) -> bool:
    limit = chat.limits.prompt - has_turns * _ROOM_FOR_A_TURN
    try:
        text = chat.render(as_messages(decorated(prompt, decorate)), tools)
    except UserError as error:
        raise UserError(f"{where}: {error}") from None
    if 2 * len(text.encode(errors="replace")) < limit:  # Tokenising is slow, and needless then.
        return True
    length = len(chat.joined(chat.encode(text)))
    if length > limit and not config.rollout.skip_long_rows:
        raise UserError(
            f"{where}: the prompt has {length} tokens, and may have {limit}. Raise "
            "rollout.max_prompt_tokens, or set rollout.skip_long_rows=true to leave such rows out."
        )
    return length <= limit
