"""`audit --quick`: does a peer's hindsight move a model's probability toward the right action?"""

import bisect
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from uniopsd.config import Config
from uniopsd.errors import UserError
from uniopsd.learn.scores import Scorer
from uniopsd.learn.teachers import hindsight_prefix
from uniopsd.progress import tracked
from uniopsd.records import Ids
from uniopsd.report.intervals import over_seeds
from uniopsd.rollout.chat import Chat
from uniopsd.rollout.constraint import choices_among
from uniopsd.rollout.conversation import fitted
from uniopsd.rollout.environment import Environment, open_environment
from uniopsd.rollout.steps import Step
from uniopsd.store.episode_files import Script
from uniopsd.training.agents import Agent
from uniopsd.training.demonstrations import Played, expert_episode
from uniopsd.training.replay import replay

_TRIES = 8  # for an expert that does not always win, and for a detour that stays winnable
_DETOUR = 2  # random actions that lead off the expert's path
_STATES_AT_ONCE = 4
_PATHS = "on_path", "off_path"


class Question(NamedTuple):
    path: str
    step: Step
    responses: list[str]  # one for each admissible action
    right: int  # the expert's
    peer: list[str]
    stranger: list[str]


def _question(environment: Environment, path: str, step: Step, peer: Played) -> Question | None:
    """At the state that the environment is in. It needs a choice that holds the expert's action."""
    informed = environment.optional("informed_response")
    if step.done or len(step.admissible or ()) < 2:
        return None
    right = informed(peer.actions) if informed else environment.required("expert_response")()
    responses = list(map(environment.response_for, step.admissible or ()))
    return (
        Question(path, step, responses, responses.index(right), peer.actions, [])
        if right in responses
        else None
    )


def _questions(environment: Environment, task: str, random: Any) -> Iterator[Question]:
    """One on the path of an expert that won, and one after a detour from it."""
    expert = environment.required("expert_response")
    episodes = (
        expert_episode(environment, task, random.randint(2**31), expert) for _ in range(_TRIES)
    )
    if not (peer := next((x for x in episodes if x.actions), None)):
        return

    def attempt(path: str) -> Question | None:
        taken = peer.responses[: random.randint(len(peer.responses))]
        step = replay(environment, Script(task, taken, task, peer.steps[0].seed))[-1]
        for _ in range(_DETOUR * (path == "off_path")):
            if step.done or not (others := sorted({*(step.admissible or ())} - {*peer.actions})):
                return None
            step = environment.step(environment.response_for(others[random.randint(len(others))]))
        return _question(environment, path, step, peer)

    for path in _PATHS:
        yield from itertools.islice(filter(None, map(attempt, [path] * _TRIES)), 1)


def _action_tokens(chat: Chat, response: str, action: str) -> tuple[Ids, int]:
    """A response up to its action's end, and the token in which the action starts."""
    text = chat.decode(ids := chat.response_ids(response))
    if (start := text.rfind(action)) < 0 or text.strip() == action:
        return ids, 0

    def token_at(character: int) -> int:
        return bisect.bisect_right(
            range(len(ids)), character, key=lambda i: len(chat.decode(ids[: i + 1]))
        )

    return ids[: token_at(start + len(action) - 1) + 1], token_at(start)


def outranked(values: np.ndarray, right: int) -> float:
    """The share of the other values below the right one. A tie counts half."""
    return float(np.mean(np.sign(values[right] - np.delete(values, right))) + 1) / 2


def action_logprobs(agent: Agent, questions: Sequence[Question]) -> Iterator[np.ndarray]:
    """For each question, [prefix, action]: with none, the peer's and the stranger's."""
    policy, chat, rows = agent.policy, agent.policy.chat, []
    for x in questions:
        prompt = fitted(chat, x.step.prompt, x.step.tools)
        pairs = zip(x.responses, x.step.admissible or (), strict=True)
        answers = [_action_tokens(chat, response, action) for response, action in pairs]
        trie = choices_among(tuple(x.responses), chat) if policy.config.rollout.constrain else None
        masks = [trie.allowed_along(ids.tolist()) if trie else None for ids, _ in answers]
        for prefix in ("", hindsight_prefix(x.peer), hindsight_prefix(x.stranger)):
            ids = chat.under(prefix, prompt).prompt_ids
            rows += [(ids, *answer, mask) for answer, mask in zip(answers, masks, strict=True)]
    prompts, responses, starts, allowed = zip(*rows, strict=True)
    scorer = Scorer(policy.spec, policy.layout, policy.config.rollout.temperature)
    scores = scorer.logprobs(agent.weights, prompts, responses, allowed)
    sums = (values[start:].sum() for values, start in zip(scores, starts, strict=True))
    for x in questions:
        yield np.fromiter(sums, float, 3 * len(x.responses)).reshape(3, -1)


def _summary(questions: Sequence[Question], scores: Sequence[np.ndarray]) -> dict[str, Any]:
    shares = [
        [outranked(values, x.right) for values in (plain, peer - plain, stranger - plain)]
        for x, (plain, peer, stranger) in zip(questions, scores, strict=True)
    ]
    plain, peer, stranger = np.transpose(shares)
    columns = {"plain": plain, "peer": peer, "stranger": stranger, "difference": peer - stranger}
    found = {name: over_seeds(values.tolist()) for name, values in columns.items()}
    return {"tasks": len(shares)} | {
        name: {"value": x.value, "low": x.low, "high": x.high} for name, x in found.items()
    }


def quick_audit(config: Config, load: Callable[[], Agent], count: int) -> dict[str, Any]:
    """One state on the expert's path and one off it, in each of `count` tasks of `eval.split`."""
    environment, random = open_environment(config), np.random.RandomState(config.eval.seed)
    tasks = map(str, random.permutation(environment.tasks(config.eval.split))[: _TRIES * count])
    asked = (list(_questions(environment, task, random)) for task in tasks)
    by_task = list(itertools.islice(filter(None, asked), count))
    if len(by_task) < 2:
        raise UserError(
            f"The expert wins fewer than two tasks of '{config.eval.split}' through `admissible` "
            "actions, and a quick audit needs that. See env.max_turns, or leave out --quick."
        )
    pairs = zip(by_task, by_task[1:] + by_task[:1], strict=True)
    questions = [x._replace(stranger=others[0].peer) for own, others in pairs for x in own]
    agent, scores = load(), list[np.ndarray]()
    for start in tracked("Scoring states", range(0, len(questions), _STATES_AT_ONCE)):
        scores += action_logprobs(agent, questions[start : start + _STATES_AT_ONCE])
    result: dict[str, Any] = {"split": config.eval.split, "step": agent.step}
    for path in _PATHS:
        if len(own := [i for i, x in enumerate(questions) if x.path == path]) > 1:
            result[path] = _summary([questions[i] for i in own], [scores[i] for i in own])
    return result
