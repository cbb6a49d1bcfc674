"""Where an update's episodes come from. Weights go one way, and finished episodes the other."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from uniopsd.console.timing import phase
from uniopsd.env.winning import scored
from uniopsd.records import Episode, Weights
from uniopsd.rollout.collector import Collector
from uniopsd.rollout.resampling import with_signal
from uniopsd.rollout.tasks import training_episodes
from uniopsd.sampling.engine import SamplingParams
from uniopsd.text.messages import Decorate


class Rollout(NamedTuple):
    played: list[Episode]  # also those that resampling replaced
    episodes: list[Episode]  # those of them to learn from


class EpisodeSource(Protocol):
    def start(self, update: int, tasks: Sequence[str], weights: Weights) -> None:
        """Orders an update's groups, drawn from `tasks` and played by these weights."""

    def finish(self, update: int) -> Rollout:
        """Waits for them. Until then, no optimiser step may use up the weights."""


class OnPolicySource:
    """Plays an update's episodes when it is asked for them."""

    def __init__(self, collector: Collector, decorate: Decorate | None = None) -> None:
        self._collector = collector
        self._decorate = decorate or str
        self._ordered: dict[int, tuple[Sequence[str], Weights]] = {}

    def start(self, update: int, tasks: Sequence[str], weights: Weights) -> None:
        self._ordered[update] = tasks, weights

    @phase("rollout")
    def finish(self, update: int) -> Rollout:
        tasks, weights = self._ordered.pop(update)
        config = self._collector.config
        sampling = SamplingParams(config.rollout.temperature)

        def play(retry: int) -> list[Episode]:
            orders = training_episodes(tasks, config, update, retry)
            return self._collector.collect(weights, orders, sampling, self._decorate)

        played, kept = with_signal(play, config.rollout.rounds)
        return Rollout(played, scored(kept))
