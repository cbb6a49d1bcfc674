"""The training loop: update, log, evaluate, save."""

import dataclasses
from collections.abc import Callable

from uniopsd.config import Config
from uniopsd.learn.methods import Method
from uniopsd.learn.scores import Scorer
from uniopsd.progress import progress
from uniopsd.records import State
from uniopsd.store.checkpoints import Checkpoints
from uniopsd.store.journal import Journal
from uniopsd.store.run_folder import Metrics
from uniopsd.timing import phase, stopwatch
from uniopsd.training.advice import Adviser
from uniopsd.training.evaluation import evaluate_run
from uniopsd.training.metrics import update_metrics, update_rows
from uniopsd.training.player import Player
from uniopsd.training.update import update


def _due(number: int, every: int) -> bool:
    return every > 0 and number % every == 0


@dataclasses.dataclass
class Trainer:
    config: Config
    method: Method
    tasks: dict[str, list[str]]  # by split
    player: Player
    scorer: Scorer
    journal: Journal
    checkpoints: Checkpoints
    check_stop: Callable[[], None]
    state: State  # that of the last update that was logged

    def run(self) -> None:
        adviser = Adviser(self.config)
        self.evaluate_and_save()
        with progress("Update", self.config.num_updates, self.state.update, counted=True) as job:
            while self.state.update < self.config.num_updates:
                self.check_stop()
                adviser.review(metrics := self.update_and_log())
                self.evaluate_and_save()
                job.advance(status=f"rollout success {metrics['rollout/success']:.0%}")

    def update_and_log(self) -> Metrics:
        config, method, number = self.config, self.method, self.state.update + 1
        tasks, profiled = self.tasks[config.env.train_split], number == config.log.profile_update
        with self.journal.profile(profiled), stopwatch() as seconds, phase("update"):
            state, results = update(self.state, tasks, method, self.player, self.scorer)
        metrics = update_metrics(number, results, seconds, config, method)
        rows = update_rows(number, results, self.player.policy, method)
        self.journal.add_update(metrics, rows if _due(number, config.log.rows_every) else None)
        self.state = state
        return metrics

    def evaluate_and_save(self) -> None:
        config, number = self.config, self.state.update
        last, best = number >= config.num_updates, False
        if config.eval.every and (last or _due(number, config.eval.every)):
            if not self.journal.is_evaluated():
                skills, final = self.method.student_skills, last or self.journal.is_at_start()
                self.journal.add_evaluation(
                    *evaluate_run(self.player, self.state, self.tasks, skills, final)
                )
            best = self.checkpoints.is_best(number)
        if last or best or _due(number, config.checkpoint.every):
            self.checkpoints.save(self.state)
