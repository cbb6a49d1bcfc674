"""`audit --quick`: does a peer's hindsight move a model's probability toward the right action?"""

import bisect
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from uniopsd.config import Config
from uniopsd.console.progress import tracked
from uniopsd.env.environment import Environment, open_environment
from uniopsd.env.steps import Step
from uniopsd.errors import UserError
from uniopsd.evaluation.agents import Agent
from uniopsd.evaluation.intervals import bounded_mean
from uniopsd.evaluation.replay import replay
from uniopsd.imitation.demonstrations import Played, expert_episode
from uniopsd.learn.scores import Scorer
from uniopsd.learn.teachers import hindsight_prefix
from uniopsd.records import Allowed, Ids
from uniopsd.sampling.constraint import choices_among
from uniopsd.store.episode_files import Script
from uniopsd.text import contexts
from uniopsd.text.chat import Chat
from uniopsd.text.conversation import fitted

_TRIES = 8  # for an expert that does not always win, and for a detour that stays winnable
_DETOUR = 2  # random actions that lead off the expert's path
_STATES_AT_ONCE = 4
_PATHS = "on_path", "off_path"


class Question(NamedTuple):
    """A state at which the model's choice of action is scored."""

    path: str  # one of `_PATHS`
    step: Step
    responses: list[str]  # one for each admissible action
    right: int  # the index of the expert's
    peer: list[str]  # the actions of an episode that won this task
    stranger: list[str]  # those of one that won another


def _question(environment: Environment, path: str, step: Step, peer: Played) -> Question | None:
    """At the state that the environment is in. It needs a choice that holds the expert's action."""
    if step.done or not step.admissible or len(step.admissible) < 2:
        return None
    informed_response = environment.optional("informed_response")
    if informed_response:
        right = informed_response(peer.actions)
    else:
        right = environment.required("expert_response")()
    responses = [environment.response_for(action) for action in step.admissible]
    if right not in responses:
        return None
    return Question(path, step, responses, responses.index(right), peer.actions, stranger=[])


def _winning_episode(
    environment: Environment, task: str, random: np.random.RandomState
) -> Played | None:
    expert = environment.required("expert_response")
    for _ in range(_TRIES):
        episode = expert_episode(environment, task, random.randint(2**31), expert)
        if episode.actions:
            return episode
    return None


def _random_question(
    environment: Environment, task: str, peer: Played, path: str, random: np.random.RandomState
) -> Question | None:
    """Follows the peer part of its way and, `off_path`, then takes actions that it never took."""
    taken = peer.responses[: random.randint(len(peer.responses))]
    step = replay(environment, Script(task, taken, task, peer.steps[0].seed))[-1]
    if path == "off_path":
        for _ in range(_DETOUR):
            others = sorted(set(step.admissible or ()) - set(peer.actions))
            if step.done or not others:
                return None
            action = others[random.randint(len(others))]
            step = environment.step(environment.response_for(action))
    return _question(environment, path, step, peer)


def _questions(
    environment: Environment, task: str, random: np.random.RandomState
) -> Iterator[Question]:
    """One on the path of an expert that won, and one after a detour from it."""
    peer = _winning_episode(environment, task, random)
    if peer is None:
        return
    for path in _PATHS:
        for _ in range(_TRIES):
            if question := _random_question(environment, task, peer, path, random):
                yield question
                break


def _action_tokens(chat: Chat, response: str, action: str) -> tuple[Ids, int]:
    """A response up to its action's end, and the token in which the action starts."""
    ids = chat.response_ids(response)
    text = chat.decode(ids)
    start = text.rfind(action)
    if start < 0 or text.strip() == action:
        return ids, 0

    def token_at(character: int) -> int:
        return bisect.bisect_right(
            range(len(ids)), character, key=lambda i: len(chat.decode(ids[: i + 1]))
        )

    return ids[: token_at(start + len(action) - 1) + 1], token_at(start)


def outranked(values: np.ndarray, right: int) -> float:
    """The share of the other values below the right one. A tie counts half."""
    return float(np.mean(np.sign(values[right] - np.delete(values, right))) + 1) / 2


class _Candidate(NamedTuple):
    """One action under one prefix."""

    prompt_ids: Ids
    response_ids: Ids
    action_start: int  # the token in which the action begins
    allowed: Allowed | None


def _candidates(chat: Chat, question: Question, constrained: bool) -> Iterator[_Candidate]:
    """Every action without a prefix, then under the peer's, then under the stranger's."""
    prompt = fitted(chat, question.step.prompt, question.step.tools)
    trie = choices_among(tuple(question.responses), chat) if constrained else None
    actions = []
    for response, action in zip(question.responses, question.step.admissible or (), strict=True):
        ids, start = _action_tokens(chat, response, action)
        allowed = trie.allowed_along(ids.tolist()) if trie else None
        actions.append((ids, start, allowed))
    for prefix in ("", hindsight_prefix(question.peer), hindsight_prefix(question.stranger)):
        prompt_ids = contexts.under(chat, prefix, prompt).prompt_ids
        yield from (_Candidate(prompt_ids, *action) for action in actions)


def action_logprobs(agent: Agent, questions: Sequence[Question]) -> Iterator[np.ndarray]:
    """For each question, [prefix, action]: with none, the peer's and the stranger's."""
    policy = agent.policy
    rollout = policy.config.rollout
    candidates = [
        candidate
        for question in questions
        for candidate in _candidates(policy.chat, question, rollout.constrain)
    ]
    prompts, responses, starts, allowed = zip(*candidates, strict=True)
    scorer = Scorer(policy.spec, policy.layout, rollout.temperature)
    logprobs = scorer.logprobs(agent.weights, prompts, responses, allowed)
    sums = (values[start:].sum() for values, start in zip(logprobs, starts, strict=True))
    for question in questions:
        yield np.fromiter(sums, float, 3 * len(question.responses)).reshape(3, -1)


def _summary(scored: Sequence[tuple[Question, np.ndarray]]) -> dict[str, Any]:
    shares = [
        [outranked(values, question.right) for values in (plain, peer - plain, stranger - plain)]
        for question, (plain, peer, stranger) in scored
    ]
    plain, peer, stranger = np.transpose(shares)
    columns = {"plain": plain, "peer": peer, "stranger": stranger, "difference": peer - stranger}
    summary: dict[str, Any] = {"tasks": len(shares)}
    for name, values in columns.items():
        lowest = -1 if name == "difference" else 0
        mean = bounded_mean(values.tolist(), lowest, 1, "tasks")
        summary[name] = {"value": mean.value, "low": mean.low, "high": mean.high}
    return summary


def quick_audit(config: Config, load: Callable[[], Agent], count: int) -> dict[str, Any]:
    """One state on the expert's path and one off it, in each of `count` tasks of `eval.split`."""
    environment = open_environment(config)
    random = np.random.RandomState(config.eval.seed)
    tasks = map(str, random.permutation(environment.tasks(config.eval.split))[: _TRIES * count])
    asked = (list(_questions(environment, task, random)) for task in tasks)
    by_task = list(itertools.islice(filter(None, asked), count))
    if len(by_task) < 2:
        raise UserError(
            f"The expert wins fewer than two tasks of '{config.eval.split}' through `admissible` "
            "actions, and a quick audit needs that. See env.max_turns, or leave out --quick."
        )
    questions = []
    for index, own in enumerate(by_task):
        next_task = by_task[(index + 1) % len(by_task)]
        questions += [question._replace(stranger=next_task[0].peer) for question in own]

    agent = load()
    logprobs: list[np.ndarray] = []
    for start in tracked("Scoring states", range(0, len(questions), _STATES_AT_ONCE)):
        logprobs += action_logprobs(agent, questions[start : start + _STATES_AT_ONCE])
    scored = list(zip(questions, logprobs, strict=True))
    result: dict[str, Any] = {"split": config.eval.split, "step": agent.step}
    for path in _PATHS:
        on_this_path = [(question, values) for question, values in scored if question.path == path]
        if len(on_this_path) > 1:
            result[path] = _summary(on_this_path)
    return result
