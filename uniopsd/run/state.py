"""All that one update hands to the next, and how it is saved and restored.

The task stream and every random key follow from the seed and the update, so they need no state.
"""

import dataclasses
import logging
from pathlib import Path

import numpy as np

from uniopsd.credit import Controller, initial_controller
from uniopsd.errors import UserError
from uniopsd.learn.optimiser import Learner, new_learner
from uniopsd.model.spec import ModelSpec, Weights, frozen_copy
from uniopsd.run import hosts
from uniopsd.run.checkpoints import Checkpoints, Damaged
from uniopsd.run.loading import starting_weights

logger = logging.getLogger(__name__)


@dataclasses.dataclass
class State:
    learner: Learner
    reference: Weights  # the starting model in the compute type; under LoRA also the base
    base: Weights  # the reference under LoRA, and otherwise empty
    stale_teacher: Weights = dataclasses.field(default_factory=dict)
    controller: Controller = dataclasses.field(default_factory=initial_controller)
    update: int = 0
    skipped_in_a_row: int = 0

    @property
    def policy_weights(self) -> Weights:
        return self.base | self.learner.weights


def initial_state(model: Path, spec: ModelSpec, seed: int) -> State:
    weights, base = starting_weights(model, spec, seed)
    return State(new_learner(spec, weights), base or frozen_copy(spec, weights), base)


def save_state(checkpoints: Checkpoints, state: State) -> None:
    """Step 0 holds the starting model, which later steps need as their reference or base."""
    *arrays, steps = state.learner
    sets = dict(zip(Learner._fields, arrays, strict=False), stale_teacher=state.stale_teacher)
    progress = {
        "optimiser_steps": steps,
        "skipped_in_a_row": state.skipped_in_a_row,
        "controller": {k: np.asarray(x).item() for k, x in state.controller._asdict().items()},
    }
    start = {"weights": state.learner.weights, "base": state.base}
    checkpoints.save(state.update, sets if state.update else start, progress)


def _in_compute_type(spec: ModelSpec, weights: Weights) -> Weights:
    same = all(x.dtype == spec.dtype for x in weights.values())
    return weights if same else frozen_copy(spec, weights)


def restore_weights(checkpoints: Checkpoints, step: int, spec: ModelSpec) -> Weights:
    """The policy of one step, without the optimiser."""
    base = checkpoints.restore(0, "base", spec) if spec.lora_rank else {}
    return base | checkpoints.restore(step, "weights", spec)


def restore_controller(checkpoints: Checkpoints, step: int) -> Controller:
    saved = checkpoints.manifest(step)["controller"]
    return Controller._make([np.float32(saved["average"]), np.int32(saved["rows"])])


def _restore_step(
    checkpoints: Checkpoints, step: int, spec: ModelSpec, reference: Weights
) -> State:
    base = reference if spec.lora_rank else {}
    if step == 0:
        return State(new_learner(spec, checkpoints.restore(0, "weights", spec)), reference, base)
    manifest = hosts.on_leader(lambda: checkpoints.manifest(step))
    arrays = [checkpoints.restore(step, name, spec) for name in Learner._fields[:3]]
    return State(
        Learner._make([*arrays, manifest["optimiser_steps"]]),
        reference,
        base,
        _in_compute_type(spec, checkpoints.restore(step, "stale_teacher", spec)),
        restore_controller(checkpoints, step),
        step,
        manifest["skipped_in_a_row"],
    )


def restore_state(checkpoints: Checkpoints, spec: ModelSpec) -> State:
    """The newest checkpoint that is whole. Damaged ones are set aside, with a warning."""
    try:
        reference = checkpoints.restore(0, "base" if spec.lora_rank else "weights", spec)
    except Damaged as error:
        raise UserError(
            f"{error} It holds the starting model. Copy that folder from a backup, or from a new "
            "run of the same config with --config.num_updates=0."
        ) from None
    reference = _in_compute_type(spec, reference)
    for step in reversed(hosts.on_leader(checkpoints.steps)[1:]):
        try:
            return _restore_step(checkpoints, step, spec, reference)
        except Damaged as error:
            logger.warning("%s Setting it aside, and falling back to the one before.", error)
            hosts.on_leader(lambda: checkpoints.set_aside(step))  # noqa: B023 (called at once)
    return _restore_step(checkpoints, 0, spec, reference)
