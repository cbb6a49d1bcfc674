"""The `audit` command: a checkpoint's credit against Monte Carlo advantages."""

import itertools
import logging
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from uniopsd.credit import Credit
from uniopsd.errors import UserError
from uniopsd.learn.methods import find_method
from uniopsd.learn.scores import Scorer
from uniopsd.progress import progress
from uniopsd.records import Episode, Row
from uniopsd.rollout.environment import open_environment
from uniopsd.rollout.episodes import rows_of
from uniopsd.rollout.pool import Pool
from uniopsd.rollout.tasks import training_episodes
from uniopsd.store.checkpoints import SavedRun
from uniopsd.store.run_folder import FORMAT_VERSION
from uniopsd.study.correlations import correlate
from uniopsd.training.agents import Agent, saved_agent
from uniopsd.training.player import Player
from uniopsd.training.update import weigh

logger = logging.getLogger(__name__)

_PLAYED_AT_ONCE = 1024

Play = Callable[[Sequence[Episode]], list[Episode]]


class Credited(NamedTuple):
    row: Row
    both: bool  # whether the row is in ℬ
    signals: dict[str, float]


class Position(NamedTuple):
    """Where an episode stands before one of its turns."""

    task: str
    seed: int
    opening: tuple[str, ...]
    prompt: str

    @classmethod
    def before(cls, episode: Episode, index: int) -> "Position | None":
        """None once the episode is over."""
        if index == len(episode.turns):
            return None
        opening = tuple(turn.response for turn in episode.turns[:index])
        return cls(episode.task, episode.reset_seed, opening, episode.turns[index].prompt)


def _credit(agent: Agent, rows: Sequence[Row], name: str) -> tuple[Credit, list[bool]]:
    """What the next UniOPSD update would make of the rows, and which of them it teaches."""
    policy, state = agent.policy, agent.state
    scorer = Scorer(policy.spec, policy.layout, policy.config.rollout.temperature)
    method = find_method(name)
    taught = policy.chat.taught(rows, method.prefixes(rows, policy.config, state.peers))
    scores = scorer.scores(state, rows, taught, reference=False)
    credit, _ = weigh(policy, method, state, rows, scores)
    return credit, [bool(x.gaps.any()) for x in scores]


def credited_rows(agent: Agent, episodes: Sequence[Episode]) -> list[Credited]:
    """One batch of groups, with each row's four signals."""
    rows = rows_of(episodes, agent.policy.config)
    peer, taught = _credit(agent, rows, "uniopsd")
    placebo, _ = _credit(agent, rows, "placebo")
    signals = {
        "outcome": peer.outcome_credit,
        "hindsight": peer.hindsight_credit,
        "placebo": placebo.hindsight_credit,
        "fused": peer.fused_credit,
    }
    anchors = [(row.episode.group, row.anchor) for row in rows]
    varied = set(itertools.compress(anchors, peer.outcome_credit != 0))
    both = [is_taught and x in varied for is_taught, x in zip(taught, anchors, strict=True)]
    return [
        Credited(row, both[i], {name: float(values[i]) for name, values in signals.items()})
        for i, row in enumerate(rows)
    ]


def _sample(credited: Sequence[Credited], count: int, seed: int) -> list[Credited]:
    """Whole episodes, because the value after one turn is then the value before the next."""
    by_episode = itertools.groupby(credited, lambda x: id(x.row.episode))
    episodes = [list(members) for _, members in by_episode]
    order = np.random.RandomState(seed).permutation(len(episodes))
    return [x for index in order for x in episodes[index]][:count]


def _discounted_return(episode: Episode, position: Position, gamma: float) -> float:
    """A continuation's turns, and so its rewards, begin after its opening."""
    if not episode.turns or episode.turns[0].prompt != position.prompt:
        raise UserError(
            f"Replaying {len(position.opening)} responses on task '{position.task}' led to another "
            "prompt than the first time. An audit needs a deterministic reset: take all randomness "
            "from the task or from the environment's np_random."
        )
    return sum(gamma**index * turn.reward for index, turn in enumerate(episode.turns))


def _returns_from(
    positions: Sequence[Position], play: Play, continuations: int, gamma: float, seed: list[int]
) -> np.ndarray:
    """[position, continuation]"""
    size, returns = max(_PLAYED_AT_ONCE // continuations, 1), []
    starts = range(0, len(positions), size)
    with progress("Batch", len(starts), counted=True) as job:
        for start in starts:
            orders = [
                Episode(at.task, str(index), number, seed, at.opening, reset_seed=at.seed)
                for index, at in enumerate(positions[start : start + size], start)
                for number in range(continuations)
            ]
            returns += [_discounted_return(x, positions[int(x.group)], gamma) for x in play(orders)]
            job.advance(status=f"{len(returns):,} continuations")
    return np.reshape(returns, (len(positions), continuations))


def true_advantages(
    rows: Sequence[Row], play: Play, continuations: int, gamma: float, seed: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's estimate of r + γ V(after) − V(before), and that estimate's variance."""
    before, after = ([Position.before(x.episode, x.index + i) for x in rows] for i in (0, 1))
    positions = sorted({position for position in before + after if position})
    returns = _returns_from(positions, play, continuations, gamma, seed)
    moments = zip(returns.mean(1), returns.var(1, ddof=1) / continuations, strict=True)
    known: dict[Position | None, Any] = {None: (0, 0), **dict(zip(positions, moments, strict=True))}
    (value, noise), (later, later_noise) = (
        np.transpose([known[position] for position in side]) for side in (before, after)
    )
    rewards = np.array([row.turn.reward for row in rows])
    return rewards + gamma * later - value, noise + gamma**2 * later_noise


def _fresh_rows(agent: Agent, play: Play, tasks: Sequence[str], count: int) -> list[Credited]:
    """The groups of the next updates, a batch at a time, since credit depends on its batch."""
    config, credited = agent.policy.config, []
    for number, done in enumerate(range(0, count, config.rollout.tasks), agent.step + 1):
        orders = training_episodes(tasks, config, number)
        episodes = play(orders[: (count - done) * config.rollout.group_size])
        credited += credited_rows(agent, episodes)
    return credited


def _summary(sample: Sequence[Credited], truth: np.ndarray, noise: np.ndarray) -> dict[str, Any]:
    tasks = np.array([x.row.episode.task for x in sample])
    signals = {name: np.array([x.signals[name] for x in sample]) for name in sample[0].signals}

    def over(chosen: np.ndarray) -> dict[str, Any]:
        columns = {name: values[chosen] for name, values in signals.items()}
        others = {name: values for name, values in columns.items() if name != "outcome"}
        summary = {
            "rows": int(chosen.sum()),
            "tasks": len(set(tasks[chosen])),
            "correlations": correlate(columns, truth[chosen], tasks[chosen]),
            "with_outcome": correlate(others, columns["outcome"], tasks[chosen]),
        }
        if chosen.any() and (spread := truth[chosen].var()) > 0:
            summary["reliability"] = max(float(1 - noise[chosen].mean() / spread), 0.0)
        return summary

    both = np.array([x.both for x in sample])
    return over(both) | {"all_rows": over(np.ones_like(both))}


def audit(run: SavedRun, tasks: int, rows: int, continuations: int) -> dict[str, Any]:
    """How each signal correlates with the true advantage, on ℬ and on all sampled rows."""
    config, environment = run.config, open_environment(run.config)
    task_ids = environment.tasks(config.env.train_split)
    environment.facts("describe")  # It fails early, before the model is loaded.
    skills = find_method(config.method).student_skills
    with Pool(config) as pool:
        agent = saved_agent(run)
        player = Player(agent.policy, pool)

        def play(orders: Sequence[Episode]) -> list[Episode]:
            return player.play(agent.weights, orders, config.rollout.temperature, skills)

        sample = _sample(_fresh_rows(agent, play, task_ids, tasks), rows, config.seed)
        seed = [config.seed, run.step, 1]  # longer than any training episode's, and so unrelated
        truth = true_advantages(
            [x.row for x in sample], play, continuations, config.credit.gamma, seed
        )
    summary = _summary(sample, *truth)
    if "hindsight" not in summary["correlations"]:
        logger.warning(
            "Too few rows have both signals, which takes groups with wins and losses. "
            "Raise --tasks and --rows, or choose another --step."
        )
    setting = {"format_version": FORMAT_VERSION, "step": run.step, "continuations": continuations}
    return setting | summary
