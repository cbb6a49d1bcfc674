"""The `imitate` command: a supervised warm start, through the trainer's own gradient step."""

import dataclasses
import math
import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from uniopsd.cluster.devices import start_jax
from uniopsd.cluster.placement import announce, checked_spec
from uniopsd.config import Config, freeze
from uniopsd.errors import UserError
from uniopsd.files import PathLike
from uniopsd.learn.losses import imitation_loss
from uniopsd.learn.optimiser import apply_gradient, mean_gradient
from uniopsd.model.hub.scratch import describe_new_model
from uniopsd.model.hub.weights import merged, save_weights
from uniopsd.model.spec import new_learner, new_weights
from uniopsd.progress import progress
from uniopsd.records import Example, Weights
from uniopsd.rollout.chat import Chat
from uniopsd.rollout.constraint import choices_among
from uniopsd.rollout.conversation import fitted
from uniopsd.rollout.environment import Environment
from uniopsd.rollout.messages import as_messages, text_of
from uniopsd.rollout.policy import Policy, open_policy
from uniopsd.store.export import copy_description
from uniopsd.store.folders import new_folder
from uniopsd.store.models import StartingModel
from uniopsd.training import demonstrations
from uniopsd.training.demonstrations import Demonstration

_WARMUP_SHARE = 0.05
_BETA2 = 0.99  # A warm start is short, and its gradients change fast.
_RUN_OF_ROWS = 2  # Neighbouring rows share a prefix, which is then computed once.


def _example(shown: Demonstration, chat: Chat) -> Example:
    prompt, choices = fitted(chat, shown.step.prompt, shown.step.tools), shown.step.choices
    response, allowed = chat.response_ids(shown.response)[: chat.limits.response], None
    # The constrained policy cannot give any other response, so the whole vocabulary learns that.
    if choices and shown.response in choices:
        allowed = choices_among(tuple(choices), chat).allowed_along(response.tolist())
    return Example(chat.under(shown.prefix, prompt).prompt_ids, response, (), allowed)


def _fit(
    policy: Policy, weights: Weights, base: Weights, examples: Sequence[Example]
) -> tuple[Weights, list[float]]:
    config, spec = policy.config, policy.spec
    steps, random = config.imitate.steps, np.random.RandomState(config.seed)
    optim = dataclasses.replace(config.optim, beta2=_BETA2)
    learner, losses = new_learner(spec, weights), []
    with progress("Imitating, step", steps, counted=True) as job:
        for step in range(steps):
            starts = random.randint(len(examples), size=-(-config.imitate.rows // _RUN_OF_ROWS))
            rows = (starts[:, None] + np.arange(_RUN_OF_ROWS)).ravel()[: config.imitate.rows]
            batch = [examples[row % len(examples)] for row in rows]
            gradient, terms = mean_gradient(
                spec, policy.layout, imitation_loss, learner.weights, base, batch
            )
            share = (
                min((step + 1) / (_WARMUP_SHARE * steps), 1)
                * (1 + math.cos(math.pi * step / steps))
                / 2
            )
            rate, loss = config.imitate.learning_rate * share, terms["total"]
            learner, norm = apply_gradient(spec, optim, learner, gradient, loss, rate)
            if not math.isfinite(norm):
                raise UserError(f"Step {step + 1} was not finite. Lower imitate.learning_rate.")
            losses.append(loss)
            job.advance(status=f"loss {statistics.fmean(losses[-50:]):.3f}")
    return learner.weights, losses


def _new_model(
    config: Config, mesh: Mesh, folder: Path, shown: Sequence[Demonstration]
) -> tuple[Policy, Weights, Weights]:
    config, sizes = freeze(config, {"model.lora_rank": 0}), config.imitate
    rows = ((x.prefix, text_of(as_messages(x.step.prompt)) + "\n", x.response) for x in shown)
    texts = (text.encode(errors="replace").decode() for row in rows for text in row)
    describe_new_model(
        folder, texts, sizes.scratch_layers, sizes.scratch_width, sizes.scratch_vocab
    )
    announce(config, spec := checked_spec(config, str(folder), mesh, training=True), "A new model")
    copy_description(folder, folder, "float32", config.model.chat_template)
    policy = open_policy(config, spec, folder, template_file="")
    return policy, new_weights(policy.spec, np.uint32(config.seed)), {}


def _given_model(config: Config, mesh: Mesh, folder: Path) -> tuple[Policy, Weights, Weights]:
    model = StartingModel.of(config.model)
    announce(
        config, spec := checked_spec(config, model.name, mesh, training=True), config.model.name
    )
    copy_description(start := model.fetch(), folder, "float32", config.model.chat_template)
    policy = open_policy(config, spec, folder, template_file="")
    return policy, *model.weights(start, policy.spec, config.seed)


def imitate(
    config: Config, environment: Environment, out: PathLike, episodes: str | None = None
) -> dict[str, Any]:
    """Writes a Hugging Face folder that `model.name` can point to."""
    mesh = start_jax(config)
    if jax.process_count() > 1:
        raise UserError(
            "imitate runs on one host. Run it without mesh.distributed and mesh.coordinator, and "
            "then train with its folder as model.name and with imitate.first=false."
        )
    with new_folder(out) as folder:
        given = None if config.imitate.scratch_layers else _given_model(config, mesh, folder)
        shown = (
            demonstrations.from_file(config, environment, episodes)
            if episodes
            else demonstrations.from_expert(config, environment)
        )
        policy, weights, base = given or _new_model(config, mesh, folder, shown)
        del given
        examples = [_example(x, policy.chat) for x in shown]
        if not (examples := [x for x in examples if x.free_tokens]):
            raise UserError("No demonstrated turn offers a choice. Turn rollout.constrain off.")
        weights, losses = _fit(policy, weights, base, examples)

        def read(name: str) -> np.ndarray:
            return np.asarray((base | weights)[name])

        spec = policy.spec
        save_weights(
            folder, spec.architecture, merged(spec, read, read) if base else read, "float32"
        )
    summary = {"out": str(out), "rows": len(shown), "parameters": spec.architecture.parameters}
    return summary | {"first_loss": losses[0], "loss": statistics.fmean(losses[-50:])}
