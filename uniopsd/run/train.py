"""The training loop, and what surrounds an update: evaluation, logs and checkpoints."""

import contextlib
import dataclasses
import json
import logging
import shutil
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
from jax.sharding import Mesh

from uniopsd.config import Config, EvalConfig, flatten
from uniopsd.errors import UserError
from uniopsd.files import PathLike, user_path
from uniopsd.learn.methods import Method, find_method
from uniopsd.learn.skills import load_bank, student_prompts
from uniopsd.model import source
from uniopsd.progress import progress
from uniopsd.report.gains import gains
from uniopsd.rollout.environment import Environment
from uniopsd.rollout.policy import Policy
from uniopsd.rollout.pool import Pool
from uniopsd.rollout.tasks import evaluation_episodes
from uniopsd.run import hosts, loading
from uniopsd.run.advice import Adviser
from uniopsd.run.checkpoints import Checkpoints
from uniopsd.run.imitate import imitate
from uniopsd.run.journal import Journal, defined
from uniopsd.run.playing import evaluate_policy
from uniopsd.run.row_files import logged_rows
from uniopsd.run.state import State, initial_state, restore_state, save_state
from uniopsd.run.stopping import StopRequest
from uniopsd.run.update import Diverged, Update
from uniopsd.run.workdir import check_resume, with_absolute_paths
from uniopsd.run_folder import Metrics, RunFolder, best_update

logger = logging.getLogger(__name__)


def _due(update: int, every: int) -> bool:
    return every > 0 and update % every == 0


@dataclasses.dataclass
class Trainer:
    policy: Policy
    method: Method
    state: State
    pool: Pool
    stop: StopRequest
    tasks: dict[str, list[str]]  # by split
    journal: Journal
    checkpoints: Checkpoints
    whole: bool = True  # false in the middle of an update or a save, and after a fault in one

    def run(self) -> None:
        config, state = self.policy.config, self.state
        adviser = Adviser(config)
        self._evaluate_and_save()
        with progress("Update", config.num_updates, state.update, counted=True) as job:
            while state.update < config.num_updates:
                with self._profiled(state.update + 1):
                    metrics = self._update()
                adviser.review(metrics)
                self._evaluate_and_save()
                job.advance(status=f"rollout success {metrics['rollout/success']:.0%}")

    def _update(self) -> Metrics:
        config, start = self.policy.config, time.perf_counter()
        update = Update(self.policy, self.method, self.state, self._check_stop)
        experience = update.experience(self.pool, self.tasks[config.env.train_split])
        self._check_stop()
        if _due(update.number, config.log.rows_every):
            rows = logged_rows(update.number, experience, self.policy.chat)
            hosts.on_leader(lambda: self.journal.write_rows(update.number, rows))
        self.whole = False
        update.learn(experience)
        update.metrics["time/update"] = time.perf_counter() - start
        line = defined({"update": update.number, **update.metrics})
        hosts.on_leader(lambda: self.journal.add_update(line))
        self.whole = True
        return line

    def _evaluate_and_save(self) -> None:
        config, update = self.policy.config, self.state.update
        last, best = update >= config.num_updates, False
        if config.eval.every and (last or _due(update, config.eval.every)):
            if "eval/success" not in hosts.on_leader(lambda: self.journal.folder.metrics()[-1]):
                metrics = self._evaluate()
                hosts.on_leader(lambda: self.journal.add_to_last_update(metrics))
            best = hosts.on_leader(lambda: self._best(update)) == update
        if last or best or _due(update, config.checkpoint.every):
            self.save()

    def _evaluate(self) -> Metrics:
        config, update, start = self.policy.config, self.state.update, time.perf_counter()
        plays = {"eval": config.eval}
        if self.method.student_skills:
            plays["eval_skills"] = config.eval
        if (split := config.eval.final_split) and not 0 < update < config.num_updates:
            plays["eval_final"] = dataclasses.replace(config.eval, split=split, episodes=0)
        metrics: Metrics = {}
        for name, settings in plays.items():
            outcome = self._play_evaluation(settings, skills=name == "eval_skills")
            metrics |= {f"{name}/{key}": value for key, value in outcome.items()}
        return metrics | {"time/eval": time.perf_counter() - start}

    def _play_evaluation(self, settings: EvalConfig, skills: bool) -> Metrics:
        update, weights, split = self.state.update, self.state.policy_weights, settings.split
        decorate = student_prompts(self.policy.config.teacher, skills)
        episodes = evaluation_episodes(self.tasks[split], settings)
        metrics, won = evaluate_policy(self.policy, weights, self.pool, episodes, decorate)
        if not skills:
            hosts.on_leader(lambda: self.journal.write_outcomes(split, update, won))
            if hosts.is_leader():
                success = 100 * metrics["success"]
                logger.info("Update %d: evaluation success %.1f%% on %s", update, success, split)
        return metrics

    def _best(self, *also: int) -> int | None:
        return best_update(self.journal.folder.metrics(), [*self.checkpoints.steps(), *also])

    def save(self) -> None:
        if self.state.update not in hosts.on_leader(self.checkpoints.steps):
            # Orbax's writers outlive a failed save, and would write into a second attempt.
            self.whole = False
            with progress("Saving"):
                save_state(self.checkpoints, self.state)
            self.whole = True

        def prune() -> None:
            newest = self.checkpoints.steps()[-self.policy.config.checkpoint.keep :]
            self.checkpoints.keep_only([0, self._best() or 0, *newest])

        hosts.on_leader(prune)

    def _check_stop(self) -> None:
        hosts.together(self.stop.check)

    def _profiled(self, update: int) -> contextlib.AbstractContextManager[Any]:
        if update == self.policy.config.log.profile_update and hosts.is_leader():
            return jax.profiler.trace(self.journal.folder.path / "tensorboard")
        return contextlib.nullcontext()


def _open_folder(
    journal: Journal, config: Config, checkpoints: Checkpoints, facts: Any
) -> list[int]:
    journal.lock()
    check_resume(journal.folder, config, steps := checkpoints.steps(), facts)
    if (journal.folder.path / "config.json").exists():
        checkpoints.remove_unfinished()
    return steps


def _start_journal(journal: Journal, config: Config, update: int, facts: Any, model: Path) -> None:
    journal.describe(
        dataclasses.replace(config, num_updates=max(config.num_updates, update)), facts
    )
    journal.rewind(update)
    if model != journal.folder.model:
        journal.copy_model(source.describing_files(model))


def _tasks_and_facts(
    config: Config, mesh: Mesh, folder: RunFolder
) -> tuple[dict[str, list[str]], Any]:
    if find_method(config.method).uses_skills:
        load_bank(config.teacher)
    environment = Environment(config.env, config.rollout.constrain)
    evaluated = [config.eval.split, config.eval.final_split] * bool(config.eval.every)
    splits = [config.env.train_split, *filter(None, evaluated)]
    tasks = {split: environment.tasks(split) for split in splits}
    from_scratch = config.imitate.first and config.imitate.scratch_layers
    if not (from_scratch or (folder.model / "config.json").exists()):
        # `describe` may build an index for an hour, so a model that cannot run is refused first.
        loading.checked_spec(config, config.model.name, mesh, training=True)
    facts = {
        "environment": environment.facts("describe"),
        "tasks": {
            split: {"count": len(ids), "checksum": zlib.crc32(json.dumps(ids).encode())}
            for split, ids in tasks.items()
        },
    }
    if config.rollout.constrain:
        environment.reset(tasks[splits[0]][0])  # Refuses one that lists no admissible actions.
    return tasks, json.loads(json.dumps(facts, default=str))


def _check_hosts_agree(config: Config, facts: Any) -> None:
    """Hosts that differ would wait for each other in different places."""
    own = "mesh.host", "rollout.workers", "env.data_dir", "env.retriever_url", "model.name"
    mine = {key: value for key, value in flatten(config).items() if key not in own}
    mine["the list of tasks"] = facts["tasks"]
    first, *others = hosts.gather(mine)
    for host, theirs in enumerate(others, 1):
        if keys := [key for key in first if first[key] != theirs.get(key)]:
            raise UserError(
                f"Host {host} differs from host 0 in {', '.join(keys)}. Give every host the same "
                "command and data."
            )


def _open_policy(
    config: Config, mesh: Mesh, folder: RunFolder, resuming: bool
) -> tuple[Policy, Path]:
    """The policy, and where its description is. A resumed run needs nothing but its own folder."""
    own = resuming and (folder.model / "config.json").exists()
    start = str(folder.warm_start) if config.imitate.first else config.model.name
    name = str(folder.model) if own else start
    spec = loading.checked_spec(config, name, mesh, training=True)
    loading.announce(config, spec, start)
    model = source.model_folder(name, weights=not resuming)
    return loading.open_policy(config, spec, model), model


@contextlib.contextmanager
def open_trainer(config: Config, folder: RunFolder) -> Iterator[Trainer]:
    """A trainer at the folder's newest checkpoint, or at the start. Quick checks come first."""
    method, mesh = find_method(config.method), loading.start_jax(config)
    tasks, facts = hosts.on_each(lambda: _tasks_and_facts(config, mesh, folder))
    _check_hosts_agree(config, facts)
    checkpoints = hosts.on_each(lambda: Checkpoints(folder.checkpoint_dir(config)))
    journal, stop = Journal(folder), StopRequest()
    with contextlib.ExitStack() as stack:
        stack.callback(journal.unlock)
        steps = hosts.on_leader(lambda: _open_folder(journal, config, checkpoints, facts))
        checkpoints.check_shared()
        if config.imitate.first and not steps:
            hosts.on_leader(lambda: journal.describe(config, facts))
            shutil.rmtree(folder.warm_start, ignore_errors=True)  # It may be another config's.
            imitate(config, folder.warm_start)
        policy, model = hosts.on_each(lambda: _open_policy(config, mesh, folder, bool(steps)))
        pool = stack.enter_context(Pool(config, stop.check))
        logger.info("%s %s", "Resuming" if steps else "Training in", folder.path)
        with progress("Loading the weights"):
            spec = policy.spec
            state = (
                restore_state(checkpoints, spec)
                if steps
                else initial_state(model, spec, config.seed)
            )
        hosts.on_leader(lambda: _start_journal(journal, config, state.update, facts, model))
        stack.enter_context(stop.listening())
        yield Trainer(policy, method, state, pool, stop, tasks, journal, checkpoints)


def _summary(folder: RunFolder) -> dict[str, Any]:
    metrics = folder.metrics()
    summary: dict[str, Any] = {"workdir": str(folder.path), "updates": metrics[-1]["update"]}
    for name, line in (("success_before", metrics[0]), ("success", metrics[-1])):
        if "eval/success" in line:
            summary[name] = line["eval/success"]
    return summary | ({"gains": found} if (found := gains(folder)) else {})


def train(config: Config, workdir: PathLike) -> dict[str, Any]:
    """Trains, or resumes what is in `workdir`, and returns a summary."""
    if "://" in str(workdir):
        raise UserError("--workdir must be a local folder. Give a gs:// path as checkpoint.dir.")
    config, folder = with_absolute_paths(config), RunFolder(user_path(workdir))
    with hosts.leaving_on_failure(), open_trainer(config, folder) as trainer:
        if trainer.state.update >= max(config.num_updates, 1):
            logger.info("This run is finished. Raise num_updates to train it further.")
        if trainer.state.update == 0:
            trainer.save()
        try:
            trainer.run()
        except (Diverged, hosts.OutOfStep):
            raise
        except UserError as error:
            raise type(error)(f"{error} {_rescue(trainer)}") from None
        return hosts.on_leader(lambda: _summary(folder))


def _rescue(trainer: Trainer) -> str:
    """Saves the last update, unless the fault came in the middle of it or the disk is full."""
    try:
        if trainer.whole:
            trainer.save()
    except hosts.OutOfStep:
        raise
    except UserError:
        logger.warning("Update %d could not be saved.", trainer.state.update)
    newest = trainer.checkpoints.steps()[-1]
    return f"The same command goes on from checkpoint {newest} in {trainer.journal.folder.path}."
