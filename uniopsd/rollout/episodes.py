"""Plays episodes: the sampler decodes some while the environments step others."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from uniopsd.records import Episode, Turn
from uniopsd.rollout.chat import Chat
from uniopsd.rollout.environment import Step
from uniopsd.rollout.pool import Pool
from uniopsd.rollout.sampler import Request, Sampler

Decorate = Callable[[str], str]  # from the environment's prompt to the student's


def _fitted(prompt: str, index: int, pool: Pool, chat: Chat, decorate: Decorate) -> str:
    """The first prompt that fits of those the environment offers, or else the last one's ends."""
    if chat.fits(prompt):
        return prompt
    for prompt in map(decorate, pool.shorter_prompts(index)):
        if chat.fits(prompt):
            return prompt
    return chat.fit_prompt(prompt)


def _record(episode: Episode, step: Step) -> None:
    if episode.turns:
        turn = episode.turns[-1]
        turn.action, turn.valid, turn.reward = step.action, step.valid, step.reward
    episode.won, episode.score = step.won, step.score
    episode.category = step.category or episode.category
    episode.skill_hint = step.skill_hint or episode.skill_hint


def play_episodes(
    sampler: Sampler, pool: Pool, episodes: Sequence[Episode], decorate: Decorate = str
) -> None:
    """Fills in the turns of `episodes`. Step counts alone decide what is batched together."""
    chat, asked = sampler.policy.chat, {}
    by_group = itertools.groupby(enumerate(episodes), lambda item: item[1].group)
    for group, (_, members) in enumerate(by_group):
        for index, episode in members:
            pool.start(index, episode.task, group, episode.opening)

    while pool.busy or sampler.busy:
        pool.check_stop()
        pool.send()
        sampler.start_burst()
        for index, step in pool.receive():
            _record(episode := episodes[index], step)
            if not step.done:
                prompt = _fitted(whole := decorate(step.prompt), index, pool, chat, decorate)
                seed = *episode.seed, episode.group, episode.number, len(episode.turns)
                request = Request(chat.prompt_ids(prompt), seed, chat.limits.response)
                asked[request] = index, prompt, prompt != whole, step.anchor
                sampler.waiting.append(request)
        for request in sampler.finish_burst():
            index, prompt, shortened, anchor = asked.pop(request)
            ids, logprobs = (
                np.array(request.tokens, np.int32),
                np.array(request.logprobs, np.float32),
            )
            turn = Turn(
                prompt, request.prompt_ids, shortened, anchor, chat.decode(ids), ids, logprobs
            )
            episodes[index].turns.append(turn)
            pool.respond(index, turn.response)
