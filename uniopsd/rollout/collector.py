"""Collects a policy's episodes on all hosts."""

import dataclasses
import math
from collections.abc import Sequence

import jax

from uniopsd.cluster import hosts
from uniopsd.config import Config
from uniopsd.env.pool import Pool
from uniopsd.records import Episode, Weights
from uniopsd.rollout.episodes import play_episodes
from uniopsd.sampling.engine import Engine, SamplingParams
from uniopsd.sampling.responder import EngineResponder
from uniopsd.text.chat import Chat
from uniopsd.text.messages import Decorate


@dataclasses.dataclass(frozen=True)
class Collector:
    """An engine with its tokenizer, and the pool of environments that it plays in."""

    config: Config
    chat: Chat
    engine: Engine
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

        def play() -> list[dict]:
            model = EngineResponder(self.chat, self.engine)
            play_episodes(model, self.pool, own, self.config, decorate)
            return [episode.to_json() for episode in own] if host_count > 1 else []

        self.engine.load(weights, sampling, math.ceil(len(episodes) / host_count))
        try:
            shares = [map(Episode.from_json, share) for share in hosts.together(play)]
        finally:
            self.engine.unload()
        if host_count == 1:
            return own
        return [next(shares[host_of[episode.group]]) for episode in episodes]
