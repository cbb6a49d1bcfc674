"""Collects a policy's episodes on all hosts."""

import dataclasses
from collections.abc import Sequence

import jax

from uniopsd.cluster import hosts
from uniopsd.env.pool import Pool
from uniopsd.records import Episode, Weights
from uniopsd.rollout.episodes import play_episodes
from uniopsd.sampling.engine import SamplingParams
from uniopsd.sampling.local import new_engine
from uniopsd.sampling.policy import Policy
from uniopsd.text.messages import Decorate


@dataclasses.dataclass(frozen=True)
class Collector:
    """A policy, and the pool of environments that it plays in."""

    policy: Policy
    pool: Pool

    def collect(
        self,
        weights: Weights,
        episodes: Sequence[Episode],
        sampling: SamplingParams,
        decorate: Decorate = str,
    ) -> list[Episode]:
        """Each host plays its share of the groups, and all hosts get all episodes, in order."""
        host_count = jax.process_count()
        groups = dict.fromkeys(episode.group for episode in episodes)
        host_of = {group: index % host_count for index, group in enumerate(groups)}
        own = [episode for episode in episodes if host_of[episode.group] == jax.process_index()]
        engine = new_engine(self.policy, weights, -(-len(episodes) // host_count), sampling)

        def play() -> list[dict]:
            play_episodes(engine, self.pool, own, self.policy.config, decorate)
            return [episode.to_json() for episode in own] if host_count > 1 else []

        shares = [map(Episode.from_json, share) for share in hosts.together(play)]
        if host_count == 1:
            return own
        return [next(shares[host_of[episode.group]]) for episode in episodes]
