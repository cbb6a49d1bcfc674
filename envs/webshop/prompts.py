"""The backbone's WebShop prompts, byte for byte."""

from collections.abc import Sequence

from ..dialogue import action_history

MAX_HISTORY_PROMPT_CHARS = 13_000
ACTION_SCHEMAS = {
    r"search\[.*": "search[a query]",
    r"click\[ ?buy now ?\]": "click[purchase button]",
    r"click\[ ?(back to search|next >|< prev|(next|prev|previous) page) ?\]": (
        "click[navigation or pagination]"
    ),
    r"click\[ ?(b0[0-9a-z]{8}|[0-9]{9}[0-9x]) ?\]": "click[a specific product]",  # an ASIN
    r"click\[ ?[^']{0,20} ?\]": "click[a product attribute]",
    r"click\[.*\]": "click[a specific product]",
    r"([a-z_][a-z0-9_]*)\[.*\]": r"\1[an argument]",
}

_ROLE = "\nYou are an expert autonomous agent operating in the WebShop e\u2011commerce environment."
_FIRST = " \nYour task is to: {task}.\nYour current observation is: {observation}.\n"
_LATER = (
    "\nYour task is to: {task}.\n"
    "Prior to this step, you have already taken {taken} step(s). Below are the most recent "
    "{shown} observations and the corresponding actions you took: {history}\n"
    "You are now at step {step} and your current observation is: {observation}.\n"
)
_TAIL = (
    "Your admissible actions of the current situation are: \n[\n{actions}\n].\n\n"
    "Now it's your turn to take one action for the current step.\n"
    "You should first reason step-by-step about the current situation, then think carefully "
    "which admissible action best advances the shopping goal. This reasoning process MUST be "
    "enclosed within <think> </think> tags. \n"
    "Once you've finished your reasoning, you should choose an admissible action for current "
    "step and present it within <action> </action> tags.\n"
)


def render(
    task: str,
    turns: Sequence[tuple[str, str]],
    actions: Sequence[str],
    shown: int,
    observation: str,
) -> str:
    """The prompt that quotes the last `shown` (observation, action) pairs of `turns`."""
    return (_ROLE + (_LATER if shown else _FIRST) + _TAIL).format(
        task=task,
        taken=len(turns),
        shown=shown,
        history=action_history(turns, shown),
        step=len(turns) + 1,
        observation=observation,
        actions="\n".join(f"'{action}'," for action in actions),
    )
