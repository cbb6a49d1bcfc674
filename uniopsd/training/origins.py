"""Where a run's first state comes from: a model, a warm start, another run, or its own folder."""

import dataclasses
from pathlib import Path
from typing import Any

from uniopsd.cluster import hosts
from uniopsd.config import Config, differences
from uniopsd.errors import UserError
from uniopsd.learn.methods import find_method
from uniopsd.model.spec import ModelSpec
from uniopsd.progress import progress
from uniopsd.records import State
from uniopsd.rollout.policy import Policy, open_policy
from uniopsd.store.checkpoints import Checkpoints, SavedRun, open_run, split_step
from uniopsd.store.journal import Journal
from uniopsd.store.models import StartingModel
from uniopsd.store.run_folder import RunFolder
from uniopsd.training.agents import initial_state

_OF_THE_WEIGHTS = "model.name", "model.revision", "model.lora_rank", "model.lora_alpha"


@dataclasses.dataclass(frozen=True)
class Origin:
    model: StartingModel  # whose config and tokenizer apply
    template_file: str = ""
    resuming: bool = False
    warming: bool = False
    parent: SavedRun | None = None

    def _facts(self, config: Config, folder: Path) -> dict[str, Any]:
        if parent := self.parent:
            place = {"workdir": str(parent.folder.path.resolve()), "step": parent.step}
            return {"model": parent.folder.provenance().get("model", {}), "parent": place}
        if not self.warming:
            return {"model": self.model.origin(folder)}
        if config.imitate.scratch_layers:
            return {}
        imitator = StartingModel.of(config.model)
        return {"model": imitator.origin(imitator.fetch())}

    def load(
        self,
        config: Config,
        spec: ModelSpec,
        facts: dict[str, Any],
        journal: Journal,
        checkpoints: Checkpoints,
    ) -> tuple[Policy, State]:
        """A model that is refused leaves nothing in the run's folder."""
        folder = hosts.on_each(self.model.fetch)
        policy = hosts.on_each(lambda: open_policy(config, spec, folder, self.template_file))
        with progress("Loading the weights"):
            if self.resuming:
                return policy, checkpoints.newest(policy.spec)
            state = (
                None if self.parent else initial_state(self.model, folder, policy.spec, config.seed)
            )
            facts = facts | hosts.on_each(lambda: self._facts(config, folder))
            journal.begin(config, facts, folder, self.template_file)
            if self.parent:
                checkpoints.adopt(
                    self.parent, policy.spec, find_method(config.method).stale_teacher
                )
            return policy, state or checkpoints.newest(policy.spec)


def _parent(config: Config, folder: RunFolder, branch: str) -> SavedRun:
    parent = open_run(*split_step(branch))
    changed = differences(parent.config, config)
    if key := next((key for key in _OF_THE_WEIGHTS if key in changed), None):
        raise UserError(
            f"{parent.folder.path} was trained with {key}={changed[key][0]!r}, and a branch goes "
            f"on with its weights. Set {key} to that, or leave out --config."
        )
    if parent.folder.path.resolve() == folder.path.resolve():
        raise UserError("A branch needs a folder of its own. Choose another --workdir.")
    if config.num_updates <= parent.step:
        raise UserError(
            f"Updates go on counting from {parent.step}, so num_updates={config.num_updates} "
            "leaves the branch nothing to do. Raise it."
        )
    return parent


def _check_same_parent(folder: RunFolder, recorded: dict[str, Any] | None, branch: str) -> None:
    workdir, step = split_step(branch)
    same = recorded and Path(workdir).expanduser().resolve() == Path(recorded["workdir"])
    if not (recorded and same and step in (None, "best", str(recorded["step"]))):
        raise UserError(
            f"{folder.path} holds a run that did not branch from {branch}. Choose another "
            "--workdir, or leave out --from to resume it."
        )


def find_origin(config: Config, folder: RunFolder, steps: list[int], branch: str) -> Origin:
    """A resumed run needs nothing but its own folder. A branch that was cut off begins again."""
    recorded = hosts.on_leader(folder.parent)
    if steps and (0 in steps or not recorded or hosts.on_leader(lambda: len(folder.metrics())) > 1):
        if branch:
            _check_same_parent(folder, recorded, branch)
        if folder.has_model:
            return Origin(StartingModel(str(folder.model)), resuming=True)
        # A host that does not share the run's folder.
        return Origin(StartingModel.of(config.model), config.model.chat_template, resuming=True)
    if branch := branch or (recorded and f"{recorded['workdir']}:{recorded['step']}"):
        parent = _parent(config, folder, branch)
        template = dataclasses.replace(parent, config=config).other_template
        return Origin(StartingModel(str(parent.folder.model)), template, parent=parent)
    if config.imitate.first:
        return Origin(StartingModel(str(folder.warm_start)), warming=True)
    return Origin(StartingModel.of(config.model), config.model.chat_template)
