"""Fresh groups from a checkpoint, played as its next updates would, and scored by any teacher."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator, Sequence

from uniopsd.config import Config
from uniopsd.env import winning
from uniopsd.env.curriculum import Curriculum
from uniopsd.env.environment import open_environment
from uniopsd.env.pool import Pool
from uniopsd.evaluation.agents import Agent, collector_of, saved_agent
from uniopsd.files import Record, as_record
from uniopsd.learn.scores import Scorer
from uniopsd.methods.table import method_of
from uniopsd.records import Episode, Row, Scores
from uniopsd.rollout.collector import Collector
from uniopsd.rollout.questions import whole_questions
from uniopsd.rollout.rows import rows_of
from uniopsd.rollout.tasks import training_episodes
from uniopsd.sampling.engine import SamplingParams
from uniopsd.sampling.policy_spec import PolicySpec
from uniopsd.store.audits import Batches, without_tokens
from uniopsd.store.checkpoints import SavedRun
from uniopsd.store.rows import logged_row
from uniopsd.text.chat import configured_chat
from uniopsd.training.scoring import score_rows
from uniopsd.training.second_model import with_saved_teacher
from uniopsd.training.setup import Setup
from uniopsd.training.teacher_weights import teacher_of, with_renewed_teacher


@dataclasses.dataclass
class FreshGroups:
    run: SavedRun
    agent: Agent
    collector: Collector
    curriculum: Curriculum
    tasks: int

    def play(self, orders: Sequence[Episode]) -> list[Episode]:
        config = self.run.config
        sampling = SamplingParams(config.rollout.temperature)
        decorate = method_of(config).student_decorator(config) or str
        return self.collector.collect(self.agent.weights, orders, sampling, decorate)

    @functools.cached_property
    def batches(self) -> list[list[Episode]]:
        """The episodes of each of the next updates, since credit depends on its batch."""
        config = self.run.config
        batches = []
        starts = range(0, self.tasks, config.rollout.tasks)
        for number, done in enumerate(starts, self.agent.step + 1):
            tasks = self.curriculum.tasks_for(number, self.agent.state.task_results)
            orders = training_episodes(tasks, config, number)
            count = (self.tasks - done) * config.rollout.group_size
            batches.append(winning.scored(self.play(orders[:count])))
        return batches

    @property
    def rows(self) -> list[Row]:
        return [row for episodes in self.batches for row in rows_of(episodes, self.run.config)]

    def scored(self, config: Config) -> Batches:
        """The rows with the gaps that the teacher of this config's method gives them."""
        method = method_of(config)
        policy = self._policy_under(config)
        scorer = Scorer(policy.spec, policy.layout, config.rollout.temperature)
        state, second_model = self.agent.state, None
        if not method.teaches_itself(config):
            run = dataclasses.replace(self.run, config=config)
            state, second_model = with_saved_teacher(run, policy, state)
        if config.method != self.run.config.method:
            # The placebo can use earlier peers, and no method can use another's state.
            peers = {name: kept for name, kept in state.method_state.items() if name == "peers"}
            state = dataclasses.replace(state, method_state=peers)
        state = dataclasses.replace(state, method_state=method.filled(state.method_state))

        setup = Setup(config, method, policy.chat, scorer, second_model)
        teacher = teacher_of(with_renewed_teacher(state, setup), setup)

        batches = []
        for episodes in self.batches:
            rows = rows_of(episodes, config)
            scores = score_rows(rows, state, teacher, setup)
            pairs = zip(rows, scores, strict=True)
            batches.append([self._logged(policy, *pair) for pair in pairs])
        return batches

    def _policy_under(self, config: Config) -> PolicySpec:
        """The same model, with that config's teacher."""
        own = self.agent.policy
        positions = own.spec.architecture.positions
        chat = configured_chat(config, own.chat.tokenizer, own.chat.end_tokens, positions)
        return PolicySpec(config, own.spec, chat)

    def _logged(self, policy: PolicySpec, row: Row, scores: Scores) -> Record:
        span = policy.chat.span(row.turn.response_ids, policy.config.teacher.span_tag)
        fields = logged_row(self.agent.step + 1, row, scores, {}, span, spell=str)
        del fields["response_tokens"]
        return as_record(without_tokens(fields | {"span": list(span)}), "An audited row")


@contextlib.contextmanager
def fresh_groups(run: SavedRun, tasks: int) -> Iterator[FreshGroups]:
    config = run.config
    environment = open_environment(config)
    ids = environment.tasks(config.env.train_split)
    environment.facts("describe")  # It fails early, before the model is loaded.
    with Pool(config) as pool:
        agent = saved_agent(run)
        decorate = method_of(config).student_decorator(config)
        playable = whole_questions(environment, ids, agent.policy.chat, config, decorate)
        curriculum = Curriculum(environment, playable, config)
        yield FreshGroups(run, agent, collector_of(agent.policy, pool), curriculum, tasks)
