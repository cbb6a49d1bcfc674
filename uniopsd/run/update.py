"""One update, in the order of the paper's algorithm table."""

import collections
import contextlib
import dataclasses
import math
import statistics
import time
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np

from uniopsd.credit import Controller, Credit, Rows, assign_credit, make_rows
from uniopsd.errors import UserError
from uniopsd.learn.losses import PolicyLoss, Targets
from uniopsd.learn.methods import Method
from uniopsd.learn.optimiser import Example, apply_gradient, learning_rate, mean_gradient
from uniopsd.learn.scores import Scorer
from uniopsd.learn.skills import load_bank, student_prompts
from uniopsd.model.sharding import fetch, put
from uniopsd.model.spec import Weights, frozen_copy
from uniopsd.progress import tracked
from uniopsd.records import Episode, Row, Scores
from uniopsd.rollout.policy import Policy
from uniopsd.rollout.pool import Pool
from uniopsd.rollout.rows import rows_of
from uniopsd.rollout.tasks import training_episodes
from uniopsd.run.playing import collect, outcome_metrics
from uniopsd.run.state import State
from uniopsd.run_folder import Metrics


class Diverged(UserError):
    """Too many steps in a row were not finite. The state is that of no whole update."""


@dataclasses.dataclass(frozen=True)
class Experience:
    """An update's rows, ready to learn from."""

    rows: list[Row]
    scores: list[Scores]
    spans: list[tuple[int, int]]
    credit: Credit
    controller: Controller
    stale_teacher: Weights


@dataclasses.dataclass
class Update:
    """`experience` changes nothing in the state and may be given up; `learn` then advances it."""

    policy: Policy
    method: Method
    state: State
    check_stop: Callable[[], None] = lambda: None
    metrics: Metrics = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        self.config, self.number = self.policy.config, self.state.update + 1

    def experience(self, pool: Pool, tasks: Sequence[str]) -> Experience:
        with self._timed("rollout"):
            rows = rows_of(self._play(pool, tasks), self.config)
        with self._timed("score"):
            stale_teacher = self._stale_teacher()
            scores = self.score(rows, self.method.teacher(rows, self.config), stale_teacher)
        with self._timed("credit"):
            spans = self._spans(rows)
            credit, controller = self.credit(rows, scores, spans)
        self._describe(rows, scores)
        return Experience(rows, scores, spans, credit, controller, stale_teacher)

    def learn(self, experience: Experience) -> None:
        """One epoch over consecutive minibatches, one optimiser step each."""
        state, size = self.state, self.config.optim.minibatch_rows
        examples = []
        for i, (row, scores) in enumerate(zip(experience.rows, experience.scores, strict=True)):
            advantages = experience.credit.advantages[i, : len(scores.gaps)]
            teacher = scores.behaviour + scores.gaps
            targets = Targets._make([advantages, scores.behaviour, scores.reference, teacher])
            turn = row.turn
            examples.append(Example(turn.prompt_ids, turn.response_ids, targets, turn.allowed))
        minibatches = [examples[i : i + size] for i in range(0, len(examples), size)]
        with self._timed("learn"):
            steps = [
                self._step(x)
                for x in tracked("Learning", minibatches)
                if any(y.free_tokens for y in x)
            ]
            jax.block_until_ready(state.learner)
        taken = [step for step in steps if math.isfinite(step["optim/grad_norm"])]
        self.metrics |= {k: statistics.fmean(x[k] for x in taken) for k in (taken or [{}])[0]}
        self.metrics |= {"optim/steps": len(taken), "optim/skipped": len(steps) - len(taken)}
        state.controller, state.stale_teacher = experience.controller, experience.stale_teacher
        state.update = self.number

    def _play(self, pool: Pool, tasks: Sequence[str]) -> list[Episode]:
        config = self.config
        decorate = student_prompts(config.teacher, self.method.student_skills)
        orders = training_episodes(tasks, config, self.number)
        weights, temperature = self.state.policy_weights, config.rollout.temperature
        episodes = collect(self.policy, weights, pool, orders, temperature, decorate)
        self.metrics |= {f"rollout/{k}": x for k, x in outcome_metrics(episodes).items()}
        self.metrics["rollout/return"] = statistics.fmean(x.total_reward for x in episodes)
        return episodes

    def _stale_teacher(self) -> Weights:
        due = (self.number - 1) % self.config.teacher.refresh_every == 0
        if self.method.stale_teacher and due:
            return frozen_copy(self.policy.spec, self.state.learner.weights)
        return self.state.stale_teacher

    def score(self, rows: Sequence[Row], prefixes: Sequence[str], stale: Weights) -> list[Scores]:
        """Behaviour, teacher and reference log-probabilities, all before any step."""
        policy, state, chat = self.policy, self.state, self.policy.chat
        scorer = Scorer(
            policy.spec, policy.layout, self.config.rollout.temperature, self.check_stop
        )
        with self._timed("teacher"):
            pairs = zip(prefixes, rows, strict=True)
            fitted = [prefix and chat.fit_prefix(prefix, row.turn.prompt) for prefix, row in pairs]
            pairs = zip(fitted, rows, strict=True)
            prompts = [chat.prompt_ids(row.turn.prompt, x) if x else None for x, row in pairs]
            teacher = scorer.of_rows(state.policy_weights | stale, rows, prompts)
        self.metrics["teacher/prefixes_cut"] = sum(map(str.__ne__, prefixes, fitted))
        with self._timed("behaviour"):
            behaviour = scorer.behaviour(state.policy_weights, rows, list(map(bool, fitted)))
        with self._timed("reference"):
            reference = behaviour
            if self.config.loss.kl:
                reference = scorer.of_rows(state.reference, rows, [x.turn.prompt_ids for x in rows])
        gaps = [
            np.zeros_like(b) if t is None else t - b
            for t, b in zip(teacher, behaviour, strict=True)
        ]
        return list(map(Scores, behaviour, reference, gaps, fitted, prompts))

    def _spans(self, rows: Sequence[Row]) -> list[tuple[int, int]]:
        tag = self.config.teacher.span_tag if self.method.shapes_spans else ""
        return [self.policy.chat.span(row.turn.response_ids, tag) for row in rows]

    def credit(
        self, rows: Sequence[Row], scores: Sequence[Scores], spans: Sequence[tuple[int, int]]
    ) -> tuple[Credit, Controller]:
        """Rows are padded to the most that an update can have, so one shape serves the run."""
        config, spec = self.config, self.policy.spec
        most = config.rollout.tasks * config.rollout.group_size * config.env.max_turns
        padded: Rows = make_rows(
            [row.episode.group for row in rows],
            [row.anchor for row in rows],
            [row.episode_return for row in rows],
            [row.step_return for row in rows],
            [x.gaps for x in scores],
            [row.episode.number for row in rows],
            spans,
            shape=(most + -most % spec.replicas, self.policy.chat.limits.response),
            forced=[row.turn.forced for row in rows],
        )
        inputs = put(padded, spec.mesh), self.state.controller, np.int32(self.number)
        result = assign_credit(*inputs, self.method.advantage, config.credit)
        credit, controller = fetch(result, spec.mesh)
        self.metrics |= {f"credit/{name}": x for name, x in credit.metrics.items()}
        return credit, controller

    def _step(self, examples: Sequence[Example]) -> Metrics:
        config, spec, state, method = self.config, self.policy.spec, self.state, self.method
        loss = PolicyLoss(config.loss, method.auxiliary, method.policy_weight)
        weights = state.learner.weights, state.base
        gradient, terms = mean_gradient(
            spec, self.policy.layout, loss, *weights, examples, config.rollout.temperature
        )
        self.metrics["optim/learning_rate"] = rate = learning_rate(config.optim, self.number)
        state.learner, norm = apply_gradient(
            spec, config.optim, state.learner, gradient, terms["total"], rate
        )
        state.skipped_in_a_row = 0 if math.isfinite(norm) else state.skipped_in_a_row + 1
        if state.skipped_in_a_row >= config.optim.max_skipped:
            raise Diverged(
                f"The loss or its gradient was not finite in {state.skipped_in_a_row} steps in a "
                f"row, the last in update {self.number}. No such step was taken, and the "
                "checkpoints are sound. Try a new run with a lower optim.learning_rate or "
                "model.dtype=float32."
            )
        return {f"loss/{name}": x for name, x in terms.items()} | {"optim/grad_norm": norm}

    def _describe(self, rows: Sequence[Row], scores: Sequence[Scores]) -> None:
        turns, mean = [row.turn for row in rows], statistics.fmean
        drift = np.concatenate(
            [t.logprobs - s.behaviour for t, s in zip(turns, scores, strict=True)]
        )
        returns = collections.defaultdict(set)
        for row in rows:
            returns[row.episode.group].add(row.episode_return)
        self.metrics |= {
            "rollout/uniform_groups": mean(len(values) == 1 for values in returns.values()),
            "rollout/rows": len(rows),
            "rollout/valid": mean(turn.valid for turn in turns),
            "rollout/prompt_tokens": sum(len(turn.prompt_ids) for turn in turns),
            "rollout/response_tokens": sum(len(turn.response_ids) for turn in turns),
            "rollout/prompts_shortened": sum(turn.shortened for turn in turns),
            "rollout/sampler_drift": float(np.abs(drift).max()),
            "teacher/coverage": mean(bool(x.teacher_prefix) for x in scores),
        }
        pairs = zip(turns, scores, strict=True)
        if gaps := [gap for t, x in pairs if x.teacher_prefix for gap in x.gaps[~t.forced]]:
            self.metrics["teacher/mean_gap"] = float(np.mean(gaps))
        if self.config.rollout.constrain:
            self.metrics["rollout/constrained"] = mean(turn.allowed is not None for turn in turns)
            self.metrics["rollout/forced_tokens"] = sum(int(turn.forced.sum()) for turn in turns)
        if self.method.uses_skills:
            unmatched = load_bank(self.config.teacher).count_unmatched(
                rows, self.method.student_skills
            )
            self.metrics["teacher/tasks_without_skill"] = unmatched

    @contextlib.contextmanager
    def _timed(self, phase: str) -> Iterator[None]:
        start = time.perf_counter()
        with jax.profiler.TraceAnnotation(phase):
            yield
        self.metrics[f"time/{phase}"] = time.perf_counter() - start
