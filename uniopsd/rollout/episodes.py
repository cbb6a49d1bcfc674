"""From tasks to rows: the sampler decodes some episodes while the environments step others."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from uniopsd.config import Config
from uniopsd.progress import Job
from uniopsd.records import Episode, Row, Turn
from uniopsd.rollout.anchors import group_anchors
from uniopsd.rollout.chat import Chat, Fitted
from uniopsd.rollout.constraint import Choices, choices_among
from uniopsd.rollout.conversation import fitted
from uniopsd.rollout.messages import Decorate, decorated
from uniopsd.rollout.policy import Policy
from uniopsd.rollout.pool import Pool
from uniopsd.rollout.request import Request
from uniopsd.rollout.sampler import Sampler
from uniopsd.rollout.steps import Step


def _fitted(
    step: Step, index: int, turns: list[Turn], pool: Pool, chat: Chat, decorate: Decorate
) -> Fitted:
    """The first prompt that fits of those the environment offers, or else the last one, cut."""
    prompt = decorated(step.prompt, decorate)
    if step.tools or not isinstance(prompt, str) or chat.fits(prompt):
        return fitted(chat, prompt, step.tools, turns)
    for offer in pool.shorter_prompts(index):
        if isinstance(prompt := decorated(offer, decorate), str) and chat.fits(prompt):
            break
    return fitted(chat, prompt)._replace(shortened=True)


def record_step(episode: Episode, step: Step) -> None:
    if episode.turns:
        turn = episode.turns[-1]
        turn.action, turn.valid, turn.reward = step.action, step.valid, step.reward
        turn.states = [*turn.states, step.state_key] if step.state_key is not None else ()
    episode.won, episode.score, episode.reset_seed = step.won, step.score, step.seed
    episode.category = step.category or episode.category
    episode.skill_hint = step.skill_hint or episode.skill_hint


class _Asked(NamedTuple):
    """A turn whose response is being sampled."""

    episode: int
    step: Step
    prompt: Fitted
    choices: Choices | None

    def answered(self, request: Request, chat: Chat) -> Turn:
        ids, logprobs = np.array(request.tokens, np.int32), np.array(request.logprobs, np.float32)
        sampled: Any = {"response": chat.response(ids), "response_ids": ids, "logprobs": logprobs}
        turn = Turn(anchor=self.step.anchor, **self.prompt._asdict(), **sampled)
        turn.states = [self.step.state_key] if self.step.state_key is not None else ()
        if self.choices:
            turn.response = self.choices.responses[tuple(request.tokens)]
            turn.admissible = self.step.admissible
            turn.allowed = self.choices.allowed_along(request.tokens)
        return turn


def start_episodes(pool: Pool, episodes: Sequence[Episode]) -> None:
    by_group = itertools.groupby(enumerate(episodes), lambda item: item[1].group)
    for group, (_, members) in enumerate(by_group):
        for index, episode in members:
            pool.start(index, episode.task, group, episode.opening, episode.reset_seed)


def play_episodes(
    policy: Policy,
    sampler: Sampler,
    pool: Pool,
    episodes: Sequence[Episode],
    decorate: Decorate,
    job: Job,
) -> None:
    """Fills in the turns of `episodes`. Step counts alone decide what is batched together."""
    chat, asked = policy.chat, {}
    turns = policy.config.env.max_turns  # An episode counts as 1 of the job, however short.
    start_episodes(pool, episodes)
    while pool.busy or sampler.load:
        pool.check_stop()
        pool.send()
        sampler.start_burst()
        for index, step in pool.receive():
            record_step(episode := episodes[index], step)
            job.advance(1 - len(episode.turns) / turns if step.done else 0)
            if not step.done:
                prompt = _fitted(step, index, episode.turns, pool, chat, decorate)
                seed = *episode.seed, episode.group, episode.number, len(episode.turns)
                choices = choices_among(tuple(step.choices), chat) if step.choices else None
                trie = choices.trie if choices else None
                request = Request(prompt.prompt_ids, seed, chat.limits.response, trie)
                asked[request] = _Asked(index, step, prompt, choices)
                sampler.waiting.append(request)
        for request in sampler.finish_burst():
            question = asked.pop(request)
            episodes[question.episode].turns.append(turn := question.answered(request, chat))
            pool.respond(question.episode, turn.response)
            job.advance(1 / turns)


def _returns_to_go(episode: Episode, gamma: float) -> list[float]:
    rewards = (turn.reward for turn in reversed(episode.turns))
    return list(itertools.accumulate(rewards, lambda later, now: now + gamma * later))[::-1]


def rows_of(episodes: Sequence[Episode], config: Config) -> list[Row]:
    """In the order task, episode, turn. Similar anchors become equal.

    A penalty comes after discounting, and stays on its own row.
    """
    rows = []
    for _, members in itertools.groupby(episodes, lambda episode: episode.group):
        group = list(members)
        texts = [turn.anchor for episode in group for turn in episode.turns]
        founders = iter(group_anchors(texts, config.env.anchor_similarity))
        for episode in group:
            total = episode.total_reward
            for index, to_go in enumerate(_returns_to_go(episode, config.credit.gamma)):
                penalty = 0.0 if episode.turns[index].valid else config.credit.invalid_penalty
                rows.append(
                    Row(episode, index, texts[next(founders)], total - penalty, to_go - penalty)
                )
    return rows
