"""Plays episodes on all hosts."""

import dataclasses
from collections.abc import Sequence

import jax

from uniopsd.cluster import hosts
from uniopsd.learn.skills import student_prompts
from uniopsd.progress import progress
from uniopsd.records import Episode, Weights
from uniopsd.rollout.episodes import play_episodes
from uniopsd.rollout.policy import Policy
from uniopsd.rollout.pool import Pool
from uniopsd.rollout.request import Sampling
from uniopsd.rollout.sampler import new_sampler


@dataclasses.dataclass(frozen=True)
class Player:
    policy: Policy
    pool: Pool

    def play(
        self,
        weights: Weights,
        orders: Sequence[Episode],
        sampling: Sampling | float,
        skills: bool = False,
    ) -> list[Episode]:
        """Each host plays its share of the groups, and all hosts get all episodes, in order."""
        policy, count = self.policy, jax.process_count()
        groups = dict.fromkeys(episode.group for episode in orders)
        host_of = {group: index % count for index, group in enumerate(groups)}
        mine = [episode for episode in orders if host_of[episode.group] == jax.process_index()]
        sampler = new_sampler(policy, weights, -(-len(orders) // count), sampling)
        decorate = student_prompts(policy.config.teacher, skills)

        def play() -> list[dict]:
            with progress("Playing", len(mine)) as job:
                play_episodes(policy, sampler, self.pool, mine, decorate, job)
            return [episode.to_json() for episode in mine] if count > 1 else []

        shares = [map(Episode.from_json, share) for share in hosts.together(play)]
        return [next(shares[host_of[episode.group]]) for episode in orders] if count > 1 else mine
