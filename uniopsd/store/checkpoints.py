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
from uniopsd.console.progress import progress
from uniopsd.errors import UserError
from uniopsd.files import PathLike, user_path
from uniopsd.model.spec import ModelSpec, frozen_copy, new_learner
from uniopsd.records import Learner, State, Weights
from uniopsd.store.arrays import ArrayStore, Damaged
from uniopsd.store.run_folder import RunFolder
from uniopsd.store.scoreboard import Scoreboard

logger = logging.getLogger(__name__)

Step = int | str | None  # a number, "best", or None for the newest

_LEARNER_SETS = "weights", "first_moment", "second_moment"


def _in_compute_type(spec: ModelSpec, weights: Weights) -> Weights:
    same = all(
        weights[name].dtype == like.dtype for name, like in spec.abstract_base(spec.dtype).items()
    )
    return weights if same else frozen_copy(spec, weights)


def _counters(state: State) -> dict[str, Any]:
    """The part of a state that is not weights, as JSON."""
    average, rows = state.controller
    return {
        "optimiser_steps": state.learner.steps,
        "skipped_in_a_row": state.learner.skipped_in_a_row,
        "controller": {"average": float(average), "rows": int(rows)},
        "method_state": state.method_state,
        "task_results": state.task_results,
    }


def _migrated(manifest: dict[str, Any]) -> dict[str, Any]:
    """Fills in what 752d3c9 did not write. The only method state that it knew was `peers`."""
    peers = manifest.pop("peers", None)
    return {"method_state": {"peers": peers} if peers else {}, "task_results": {}} | manifest


class Checkpoints:
    """Keeps step 0, the best step and the newest few.

    Orbax's CheckpointManager cannot do this job. It ranks by metrics that are fixed when a step is
    saved, whereas `eval.metric` may change when a run resumes. It also deletes a local step in
    place, so a kill in the middle would leave a broken checkpoint that counts as whole.
    """

    def __init__(self, folder: RunFolder, config: Config) -> None:
        self.folder = folder
        self.keep = config.checkpoint.keep
        self._lag = config.rollout.lag
        self.arrays = ArrayStore(folder.checkpoint_dir(config))
        self.failed = False  # Orbax's writers outlive a failed save, and would spoil a second one.

    @hosts.leader_only
    def steps(self) -> list[int]:
        return self.arrays.steps()

    def save(self, state: State, scoreboard: Scoreboard) -> None:
        """Saves a state unless it is there already, and removes the steps that are not kept."""
        if state.update not in self.steps():
            self._write(state)
        self._prune(scoreboard)

    def _write(self, state: State) -> None:
        if state.update == 0:  # Later steps need the starting model as their reference or base.
            sets = {"weights": state.learner.weights, "base": state.base}
        else:
            sets = {name: getattr(state.learner, name) for name in _LEARNER_SETS}
            sets |= {"stale_teacher": state.stale_teacher, "lagged": state.lagged}
        counters = _counters(state)
        self.failed = True
        with progress("Saving"):
            self.arrays.save(state.update, sets, counters)
        self.failed = False

    @hosts.leader_only
    def _prune(self, scoreboard: Scoreboard) -> None:
        steps = self.arrays.steps()
        best = scoreboard.best(steps)
        self.arrays.keep_only([0, best or 0, *steps[-self.keep :]])

    def adopt(
        self, parent: "SavedRun", spec: ModelSpec, stale_teacher: bool, method_state: bool = True
    ) -> None:
        """Copies a checkpoint of another run, with or without what its method kept.

        The parent's step 0 is copied last, so that its presence vouches for both.
        """
        source = parent.checkpoints
        hosts.leader_only(self.arrays.keep_only)([])
        for step in dict.fromkeys([parent.step, 0]):
            counters = source._manifest(step)
            names = list(counters.pop("sets"))
            if not stale_teacher and "stale_teacher" in names:
                names.remove("stale_teacher")
            if not self._lag and "lagged" in names:
                names.remove("lagged")
            if not method_state:
                counters["method_state"] = {}
            with progress("Copying a checkpoint"):
                sets = {name: source.arrays.restore(step, name, spec) for name in names}
                self.arrays.save(step, sets, counters)
            del sets  # Frees the devices before the next step is read.

    def policy(self, step: int, spec: ModelSpec) -> State:
        """One step's state without the optimiser's moments, the reference and a stale teacher."""
        base = self.arrays.restore(0, "base", spec) if spec.lora_rank else {}
        learner = Learner(self.arrays.restore(step, "weights", spec), {}, {}, 0)
        return self._with_counters(State(learner, reference={}, base=base), step)

    def with_teacher(self, state: State, spec: ModelSpec, reference: bool) -> State:
        """Adds to what `policy` gave any copy that teaches it, and if asked the reference."""
        kept = self.arrays.restore(state.update, "stale_teacher", spec)
        state = dataclasses.replace(state, stale_teacher=kept)
        if not reference:
            return state
        at_start = state.base or _in_compute_type(spec, self.arrays.restore(0, "weights", spec))
        return dataclasses.replace(state, reference=at_start)

    def weight(self, step: int, spec: ModelSpec, name: str, base: bool = False) -> np.ndarray:
        """One trained weight, or one of LoRA's base."""
        if base:
            return np.asarray(self.arrays.restore(0, "base", spec, only=[name])[name])
        return np.asarray(self.arrays.restore(step, "weights", spec, only=[name])[name])

    @hosts.leader_only
    def _manifest(self, step: int) -> dict[str, Any]:
        return _migrated(self.arrays.manifest(step))

    def _with_counters(self, state: State, step: int) -> State:
        manifest = self._manifest(step)
        controller = manifest["controller"]
        return dataclasses.replace(
            state,
            update=step,
            controller=(np.float32(controller["average"]), np.int32(controller["rows"])),
            method_state=manifest["method_state"],
            task_results=manifest["task_results"],
        )

    def _restore(self, step: int, spec: ModelSpec, reference: Weights) -> State:
        if step == 0:
            learner = new_learner(spec, self.arrays.restore(0, "weights", spec))
        else:
            manifest = self._manifest(step)
            learner = Learner(
                weights=self.arrays.restore(step, "weights", spec),
                first_moment=self.arrays.restore(step, "first_moment", spec),
                second_moment=self.arrays.restore(step, "second_moment", spec),
                steps=manifest["optimiser_steps"],
                skipped_in_a_row=manifest["skipped_in_a_row"],
            )
        stale_teacher = self.arrays.restore(step, "stale_teacher", spec)  # An average is float32.
        base = reference if spec.lora_rank else {}
        lagged = self.arrays.restore(step, "lagged", spec)
        state = State(learner, reference, base, stale_teacher, lagged=lagged)
        return self._with_counters(state, step)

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
    if colon and not user_path(name).exists():
        return workdir, step
    return name, None


def _best_step(folder: RunFolder, steps: list[int], metric: str) -> int:
    scoreboard = folder.scoreboard(metric)
    trained = {step for step in steps if step > scoreboard.first_update}
    if not scoreboard.scores.keys() & (trained or steps):
        raise UserError(
            f"No trained checkpoint in {folder.path} was evaluated, so none is known to be the "
            "best. Give --step a number, or leave it out for the newest."
        )
    best = scoreboard.best(steps)
    if best is None:
        raise UserError(
            f"No checkpoint in {folder.path} has a value of eval.metric={metric}. Choose another "
            "metric, or give --step a number."
        )
    best_ever = scoreboard.best(scoreboard.scores)
    if best_ever != best:
        logger.warning(
            "Update %d had the best %s, but has no checkpoint. The best of those kept is %d.",
            best_ever,
            metric,
            best,
        )
    elif best == scoreboard.first_update and len(scoreboard.scores) > 1:
        logger.warning(
            "The best step is %d, before any training in %s: no later one has a higher %s. "
            "eval.metric chooses the measure.",
            best,
            folder.path,
            metric,
        )
    return best


def open_run(workdir: PathLike, step: Step, overrides: Mapping[str, Any] | None = None) -> SavedRun:
    """A run's config for the devices that are here, and one of its steps."""
    folder = RunFolder.find(workdir)
    config = folder.config(flatten({"mesh": MeshConfig()}) | dict(overrides or {}))
    trained = folder.config().model
    for name in ("lora_rank", "lora_targets"):
        value = getattr(trained, name)
        if getattr(config.model, name) != value:
            raise UserError(
                f"{folder.path} was trained with model.{name}={value}. Leave that as it is."
            )
    checkpoints = Checkpoints(folder, config)
    steps = checkpoints.arrays.steps()  # No host has been joined yet.
    if step == "best":
        step = _best_step(folder, steps, config.eval.measure)
    if step is None and steps:
        step = steps[-1]
    if str(step) not in map(str, steps):
        known = ", ".join(map(str, steps)) or "none yet"
        raise UserError(
            f"There is no checkpoint {step or ''} in {checkpoints.arrays.folder}. It has: {known}."
        )
    return SavedRun(folder, config, checkpoints, int(str(step)))
