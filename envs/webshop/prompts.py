"""The backbone's WebShop prompts, byte for byte."""

from collections.abc import Sequence

from ..dialogue import action_history

MAX_HISTORY_PROMPT_CHARS = 13_000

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
