"""Starts or resumes a run, with the quick checks first, and leaves it whole however it ends."""

import contextlib
import json
import logging
import zlib
from collections.abc import Iterator
from typing import Any

from uniopsd.cluster import hosts
from uniopsd.cluster.devices import start_jax
from uniopsd.cluster.placement import announce, checked_spec
from uniopsd.cluster.signals import StopRequest
from uniopsd.config import Config, flatten, freeze, keys_with
from uniopsd.errors import NothingToEvaluate, UserError
from uniopsd.files import PathLike, user_path
from uniopsd.learn.methods import find_method
from uniopsd.learn.optimiser import Diverged
from uniopsd.learn.scores import Scorer
from uniopsd.learn.skills import load_bank
from uniopsd.progress import say
from uniopsd.report.gains import gains
from uniopsd.rollout.environment import Environment, open_environment
from uniopsd.rollout.pool import Pool
from uniopsd.store.checkpoints import Checkpoints
from uniopsd.store.journal import Journal
from uniopsd.store.run_folder import RunFolder
from uniopsd.training.advice import point_out_futile
from uniopsd.training.imitation import imitate
from uniopsd.training.loop import Trainer
from uniopsd.training.origins import find_origin
from uniopsd.training.player import Player
from uniopsd.training.workdirs import with_absolute_paths

logger = logging.getLogger(__name__)

_OF_EACH_HOST = "mesh.host", "rollout.workers", "env.data_dir", "model.name", "model.chat_template"

Tasks = dict[str, list[str]]  # by split


def _open_data(config: Config) -> tuple[Environment, Tasks]:
    if find_method(config.method).uses_skills:
        load_bank(config.teacher)
    environment = open_environment(config, constrain=True)
    tasks = {config.env.train_split: environment.tasks(config.env.train_split)}
    evaluated = [config.eval.split, config.eval.final_split] * bool(config.eval.every)
    try:
        return environment, tasks | {x: environment.tasks(x) for x in filter(None, evaluated)}
    except NothingToEvaluate as error:
        logger.warning("%s This run is not evaluated.", error)
        return environment, tasks


def _facts(config: Config, environment: Environment, tasks: Tasks) -> dict[str, Any]:
    """What a run records beside its config, and checks again when it resumes."""
    facts = {
        "environment": environment.facts("describe"),
        "tasks": {
            split: {"count": len(ids), "checksum": zlib.crc32(json.dumps(ids).encode())}
            for split, ids in tasks.items()
        },
    }
    if config.rollout.constrain:  # Refuses an environment that lists no admissible actions.
        environment.reset(tasks[config.env.train_split][0])
    return json.loads(json.dumps(facts, default=str))


def _check_hosts_agree(config: Config, facts: dict[str, Any]) -> None:
    own = *_OF_EACH_HOST, *keys_with("address", config)
    shared = {key: value for key, value in flatten(config).items() if key not in own}
    hosts.check_agreement(shared | {"the list of tasks": facts["tasks"]})


@contextlib.contextmanager
def open_trainer(config: Config, folder: RunFolder, branch: str = "") -> Iterator[Trainer]:
    """A trainer at the folder's newest checkpoint, or at the start."""
    method, mesh = find_method(config.method), start_jax(config)
    environment, tasks = hosts.on_each(lambda: _open_data(config))
    if (
        config.eval.every
        and not {config.eval.split, config.eval.final_split} - {""} <= tasks.keys()
    ):
        config = freeze(config, {"eval.every": 0})
    point_out_futile(config, method)
    checkpoints = hosts.on_each(lambda: Checkpoints(folder, config))
    origin = find_origin(config, folder, checkpoints.steps(), branch)
    # `describe` may build an index for an hour, so a model that cannot run is refused first.
    spec = None if origin.warming else checked_spec(config, origin.model.name, mesh, training=True)
    _check_hosts_agree(config, facts := hosts.on_each(lambda: _facts(config, environment, tasks)))
    journal, stop = Journal(folder), StopRequest()
    with contextlib.ExitStack() as stack:
        stack.callback(journal.close)
        steps = journal.open(config, checkpoints.arrays, facts)
        origin = find_origin(config, folder, steps, branch)  # again, with the folder locked
        checkpoints.arrays.check_shared()
        if origin.warming:
            journal.clear_warm_start(config, facts)
            imitate(config, environment, folder.warm_start)
        spec = spec or checked_spec(config, origin.model.name, mesh, training=True)
        announce(config, spec, config.model.name or "The new model")
        policy, state = origin.load(config, spec, facts, journal, checkpoints)
        say(f"{'Resuming' if origin.resuming else 'Training in'} {folder.path}")
        player = Player(policy, stack.enter_context(Pool(config, stop.check)))
        journal.start_at(state.update, config, facts)
        stack.enter_context(stop.listening())
        scorer = Scorer(policy.spec, policy.layout, config.rollout.temperature, stop.check_together)
        parts = tasks, player, scorer, journal, checkpoints, stop.check_together
        trainer = Trainer(config, method, *parts, state)
        del state  # Otherwise its stale teacher would outlive its renewal.
        yield trainer


@hosts.leader_only
def _summary(folder: RunFolder) -> dict[str, Any]:
    metrics = folder.metrics()
    summary: dict[str, Any] = {"workdir": str(folder.path), "updates": metrics[-1]["update"]}
    for name, line in (("success_before", metrics[0]), ("success", metrics[-1])):
        if "eval/success" in line:
            summary[name] = line["eval/success"]
    return summary | ({"gains": found} if (found := gains(folder)) else {})


def _rescue(trainer: Trainer) -> str:
    """Saves the last update, unless a later step has used its arrays up or a save has failed."""
    state, checkpoints = trainer.state, trainer.checkpoints
    try:
        if not (checkpoints.failed or any(x.is_deleted() for x in state.learner.weights.values())):
            checkpoints.save(state)
    except hosts.OutOfStep:
        raise
    except UserError:
        logger.warning("Update %d could not be saved.", state.update)
    newest = checkpoints.steps()[-1]
    return f"The same command goes on from checkpoint {newest} in {checkpoints.folder.path}."


def train(config: Config, workdir: PathLike, branch_from: str = "") -> dict[str, Any]:
    """Trains, or resumes what is in `workdir`, and returns a summary.

    A new run may branch from another's checkpoint, given as `RUN[:STEP]`.
    """
    if "://" in str(workdir):
        raise UserError("--workdir must be a local folder. Give a gs:// path as checkpoint.dir.")
    config, folder = with_absolute_paths(config), RunFolder(user_path(workdir))
    with hosts.leaving_on_failure(), open_trainer(config, folder, branch_from) as trainer:
        if trainer.state.update >= max(config.num_updates, 1):
            say("This run is finished. Raise num_updates to train it further.")
        if trainer.state.update == 0:
            trainer.checkpoints.save(trainer.state)
        try:
            trainer.run()
        except (Diverged, hosts.OutOfStep):
            raise
        except UserError as error:
            raise type(error)(f"{error} {_rescue(trainer)}") from None
        return _summary(folder)
