"""Starts or resumes a run, with the quick checks first, and leaves it whole however it ends."""

import contextlib
import json
import logging
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from uniopsd.cluster import hosts
from uniopsd.cluster.devices import start_jax
from uniopsd.cluster.placement import announce, checked_spec
from uniopsd.cluster.signals import StopRequest
from uniopsd.config import Config, flatten, keys_with
from uniopsd.errors import UserError
from uniopsd.files import PathLike, user_path
from uniopsd.learn.methods import find_method
from uniopsd.learn.optimiser import Diverged
from uniopsd.learn.scores import Scorer
from uniopsd.learn.skills import load_bank
from uniopsd.model.hub.source import model_folder
from uniopsd.model.spec import ModelSpec
from uniopsd.progress import progress, say
from uniopsd.report.gains import gains
from uniopsd.rollout.environment import Environment, open_environment
from uniopsd.rollout.policy import Policy, open_policy
from uniopsd.rollout.pool import Pool
from uniopsd.store.checkpoints import Checkpoints
from uniopsd.store.journal import Journal
from uniopsd.store.run_folder import RunFolder
from uniopsd.training.agents import initial_state
from uniopsd.training.imitation import imitate
from uniopsd.training.loop import Trainer
from uniopsd.training.player import Player
from uniopsd.training.workdirs import with_absolute_paths

logger = logging.getLogger(__name__)

_OF_EACH_HOST = "mesh.host", "rollout.workers", "env.data_dir", "model.name"

Tasks = dict[str, list[str]]  # by split


def _open_data(config: Config) -> tuple[Environment, Tasks]:
    if find_method(config.method).uses_skills:
        load_bank(config.teacher)
    environment = open_environment(config, constrain=True)
    evaluated = [config.eval.split, config.eval.final_split] * bool(config.eval.every)
    splits = config.env.train_split, *filter(None, evaluated)
    return environment, {split: environment.tasks(split) for split in splits}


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


def _model_name(config: Config, folder: RunFolder, resuming: bool) -> str:
    """A resumed run needs nothing but its own folder."""
    if resuming and folder.has_model:
        return str(folder.model)
    return str(folder.warm_start) if config.imitate.first else config.model.name


def _open_model(config: Config, name: str, spec: ModelSpec, weights: bool) -> tuple[Policy, Path]:
    announce(config, spec, name)
    model = model_folder(name, weights)
    return open_policy(config, spec, model), model


@contextlib.contextmanager
def open_trainer(config: Config, folder: RunFolder) -> Iterator[Trainer]:
    """A trainer at the folder's newest checkpoint, or at the start."""
    method, mesh = find_method(config.method), start_jax(config)
    environment, tasks = hosts.on_each(lambda: _open_data(config))
    checkpoints = hosts.on_each(lambda: Checkpoints(folder, config))
    resuming = bool(checkpoints.steps())
    name, warming = _model_name(config, folder, resuming), config.imitate.first and not resuming
    # `describe` may build an index for an hour, so a model that cannot run is refused first.
    spec = None if warming else checked_spec(config, name, mesh, training=True)
    _check_hosts_agree(config, facts := hosts.on_each(lambda: _facts(config, environment, tasks)))
    journal, stop = Journal(folder), StopRequest()
    with contextlib.ExitStack() as stack:
        stack.callback(journal.unlock)
        resuming = bool(journal.open(config, checkpoints.arrays, facts))
        checkpoints.arrays.check_shared()
        if warming and not resuming:
            journal.clear_warm_start(config, facts)
            imitate(config, environment, folder.warm_start)
        checked = spec or checked_spec(config, name, mesh, training=True)
        policy, model = hosts.on_each(lambda: _open_model(config, name, checked, not resuming))
        player, spec = Player(policy, stack.enter_context(Pool(config, stop.check))), policy.spec
        say(f"{'Resuming' if resuming else 'Training in'} {folder.path}")
        with progress("Loading the weights"):
            state = (
                checkpoints.newest(spec) if resuming else initial_state(model, spec, config.seed)
            )
        journal.start_at(state.update, config, facts, model)
        stack.enter_context(stop.listening())
        scorer = Scorer(spec, policy.layout, config.rollout.temperature, stop.check_together)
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


def train(config: Config, workdir: PathLike) -> dict[str, Any]:
    """Trains, or resumes what is in `workdir`, and returns a summary."""
    if "://" in str(workdir):
        raise UserError("--workdir must be a local folder. Give a gs:// path as checkpoint.dir.")
    config, folder = with_absolute_paths(config), RunFolder(user_path(workdir))
    with hosts.leaving_on_failure(), open_trainer(config, folder) as trainer:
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
