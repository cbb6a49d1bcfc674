"""The `play` command: episodes without a model, from a file or from a person."""

import contextlib
import itertools
import sys
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from uniopsd.config import Config
from uniopsd.errors import UserError
from uniopsd.rollout.environment import Environment, open_environment
from uniopsd.rollout.messages import as_messages, text_of
from uniopsd.rollout.steps import Step
from uniopsd.store.episode_files import Script, read_scripts


def replay(environment: Environment, script: Script) -> list[Step]:
    """The reset and each step. Responses after the episode's end are ignored."""
    try:
        steps = [environment.reset(script.task, script.seed or 0)]
    except UserError as error:
        raise UserError(f"{script.where}: {error}") from None
    for response in script.responses:
        if steps[-1].done:
            break
        steps.append(environment.step(response))
    return steps


def _summary(task: str, steps: Sequence[Step]) -> dict[str, Any]:
    fields, last = ("prompt", "anchor", "admissible", "reward"), steps[-1]
    shown = [{name: getattr(step, name) for name in fields} for step in steps]
    for entry, step in zip(shown[1:], steps[1:], strict=True):
        entry |= {"action": step.action, "valid": step.valid}
    score = float(last.won) if last.score is None else last.score
    return {"task": task, "seed": last.seed, "won": last.won, "score": score, "steps": shown}


def _latest(step: Step) -> str:
    """What has been said since the last response."""
    newest_first = reversed(as_messages(step.prompt))
    return text_of([*itertools.takewhile(lambda x: x["role"] != "assistant", newest_first)][::-1])


def _typed_actions() -> Iterator[str]:
    while True:
        print("> ", end="", file=sys.stderr, flush=True)
        if not (line := sys.stdin.readline()):
            return
        yield line.strip()


def _play_by_hand(environment: Environment, task: str) -> list[Step]:
    steps = [environment.reset(task)]
    print(f"Type one action a line; Ctrl-D ends the episode.\n{_latest(steps[0])}", file=sys.stderr)
    with contextlib.suppress(KeyboardInterrupt):
        for action in _typed_actions():
            steps.append(step := environment.step(environment.response_for(action)))
            ending = "You won." if step.won else "The episode is over."
            print(ending if step.done else _latest(step), file=sys.stderr)
            if step.done:
                break
    return steps


def play(
    config: Config, episodes: str | None, split: str | None, task: str | None
) -> Iterable[dict[str, Any]]:
    environment = open_environment(config)
    if episodes is None:
        task = task or environment.tasks(split or config.eval.split)[0]
        return [_summary(task, _play_by_hand(environment, task))]
    known = {split: set(environment.tasks(split))} if split else {}
    scripts = read_scripts(episodes, environment.response_for, known)
    return [_summary(script.task, replay(environment, script)) for script in scripts]
