"""A run's states on disk: which are kept, and how each is saved and restored.

Every host calls these methods together. The leader alone looks at the folder or changes it.
"""

import dataclasses
import logging
from collections.abc import Mapping
from typing import Any

import numpy as np

from uniopsd.cluster import hosts
from uniopsd.config import Config, MeshConfig, flatten
from uniopsd.errors import UserError
from uniopsd.files import PathLike, user_path
from uniopsd.model.spec import ModelSpec, frozen_copy, new_learner
from uniopsd.progress import progress
from uniopsd.records import Learner, Peer, State, Weights
from uniopsd.store.arrays import ArrayStore, Damaged
from uniopsd.store.run_folder import RunFolder, best_update

logger = logging.getLogger(__name__)

Step = int | str | None  # a number, "best", or None for the newest

_LEARNER_SETS = "weights", "first_moment", "second_moment"


def _in_compute_type(spec: ModelSpec, weights: Weights) -> Weights:
    same = all(x.dtype == spec.dtype for x in weights.values())
    return weights if same else frozen_copy(spec, weights)


class Checkpoints:
    def __init__(self, folder: RunFolder, config: Config) -> None:
        self.folder, self.keep = folder, config.checkpoint.keep
        self.arrays = ArrayStore(folder.checkpoint_dir(config))
        self.failed = False  # Orbax's writers outlive a failed save, and would spoil a second one.

    @hosts.leader_only
    def steps(self) -> list[int]:
        return self.arrays.steps()

    @hosts.leader_only
    def is_best(self, update: int) -> bool:
        return best_update(self.folder.metrics(), [*self.arrays.steps(), update]) == update

    def save(self, state: State) -> None:
        """Step 0 holds the starting model, which later steps need as their reference or base."""
        if state.update not in self.steps():
            learner, (average, rows) = state.learner, state.controller
            sets = {name: getattr(learner, name) for name in _LEARNER_SETS}
            sets["stale_teacher"] = state.stale_teacher
            start = {"weights": learner.weights, "base": state.base}
            counters = {
                "optimiser_steps": learner.steps,
                "skipped_in_a_row": learner.skipped_in_a_row,
                "controller": {"average": float(average), "rows": int(rows)},
            } | ({"peers": state.peers} if state.peers else {})
            self.failed = True
            with progress("Saving"):
                self.arrays.save(state.update, sets if state.update else start, counters)
            self.failed = False
        self._prune()

    @hosts.leader_only
    def _prune(self) -> None:
        steps = self.arrays.steps()
        best = best_update(self.folder.metrics(), steps)
        self.arrays.keep_only([0, best or 0, *steps[-self.keep :]])

    def adopt(self, parent: "SavedRun", spec: ModelSpec, stale_teacher: bool) -> None:
        """Copies a checkpoint of another run, and last its start, which vouches for both."""
        theirs = parent.checkpoints
        hosts.leader_only(self.arrays.keep_only)([])
        for step in dict.fromkeys([parent.step, 0]):
            counters = theirs._manifest(step)
            names = [x for x in counters.pop("sets") if stale_teacher or x != "stale_teacher"]
            with progress("Copying a checkpoint"):
                sets = {name: theirs.arrays.restore(step, name, spec) for name in names}
                self.arrays.save(step, sets, counters)
            del sets

    def policy(self, step: int, spec: ModelSpec) -> State:
        """One step's weights and controller, without what only training needs."""
        base = self.arrays.restore(0, "base", spec) if spec.lora_rank else {}
        learner = Learner(self.arrays.restore(step, "weights", spec), {}, {}, 0)
        return State(learner, {}, base, {}, *self._progress(step))

    def weight(self, step: int, spec: ModelSpec, name: str, base: bool = False) -> np.ndarray:
        """One trained weight, or one of LoRA's base."""
        step, kind = (0, "base") if base else (step, "weights")
        return np.asarray(self.arrays.restore(step, kind, spec, [name])[name])

    @hosts.leader_only
    def _manifest(self, step: int) -> dict[str, Any]:
        return self.arrays.manifest(step)

    def _progress(self, step: int) -> tuple[Any, int, tuple[Peer, ...]]:
        """The last fields of a `State`."""
        saved = self._manifest(step)
        controller = (
            np.float32(saved["controller"]["average"]),
            np.int32(saved["controller"]["rows"]),
        )
        return controller, step, tuple(map(Peer._make, saved.get("peers", ())))

    def _restore(self, step: int, spec: ModelSpec, reference: Weights) -> State:
        base = reference if spec.lora_rank else {}
        if step == 0:
            return State(
                new_learner(spec, self.arrays.restore(0, "weights", spec)), reference, base
            )
        manifest = self._manifest(step)
        sets = [self.arrays.restore(step, name, spec) for name in _LEARNER_SETS]
        learner = Learner._make([*sets, manifest["optimiser_steps"], manifest["skipped_in_a_row"]])
        stale_teacher = _in_compute_type(spec, self.arrays.restore(step, "stale_teacher", spec))
        return State(learner, reference, base, stale_teacher, *self._progress(step))

    def newest(self, spec: ModelSpec) -> State:
        """The newest checkpoint that is whole. Damaged ones are set aside, with a warning."""
        try:
            reference = self.arrays.restore(0, "base" if spec.lora_rank else "weights", spec)
        except Damaged as error:
            raise UserError(
                f"{error} It holds the starting model. Copy that folder from a backup, or from a "
                "new run of the same config with --config.num_updates=0."
            ) from None
        reference = _in_compute_type(spec, reference)
        for step in reversed(self.steps()[1:]):
            try:
                return self._restore(step, spec, reference)
            except Damaged as error:
                logger.warning("%s Setting it aside, and falling back to the one before.", error)
                hosts.leader_only(self.arrays.set_aside)(step)
        return self._restore(0, spec, reference)


@dataclasses.dataclass(frozen=True)
class SavedRun:
    folder: RunFolder
    config: Config
    checkpoints: Checkpoints
    step: int

    @property
    def other_template(self) -> str:
        """The file of a chat template that is to replace the one which the run has stored."""
        asked = self.config.model.chat_template
        return asked if asked != self.folder.config().model.chat_template else ""


def split_step(name: str) -> tuple[str, Step]:
    """Reads `RUN[:STEP]`."""
    workdir, colon, step = name.rpartition(":")
    return (workdir, step) if colon and not user_path(name).exists() else (name, None)


def open_run(workdir: PathLike, step: Step, overrides: Mapping[str, Any] | None = None) -> SavedRun:
    """A run's config for the devices that are here, and one of its steps."""
    folder = RunFolder.find(workdir)
    config = folder.config(flatten({"mesh": MeshConfig()}) | dict(overrides or {}))
    if config.model.lora_rank != (rank := folder.config().model.lora_rank):
        raise UserError(
            f"{folder.path} was trained with model.lora_rank={rank}. Leave that as it is."
        )
    checkpoints = Checkpoints(folder, config)
    steps = checkpoints.arrays.steps()  # No host has been joined yet.
    if step == "best" and (step := best_update(folder.metrics(), steps)) is None:
        raise UserError(f"No checkpoint in {folder.path} was evaluated. Give --step a number.")
    if step is None and steps:
        step = steps[-1]
    if str(step) not in map(str, steps):
        known = ", ".join(map(str, steps)) or "none yet"
        raise UserError(
            f"There is no checkpoint {step or ''} in {checkpoints.arrays.folder}. It has: {known}."
        )
    return SavedRun(folder, config, checkpoints, int(str(step)))
