"""The `imitate` command: a supervised warm start, through the trainer's own gradient step."""

import dataclasses
import math
import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from uniopsd.config import Config
from uniopsd.errors import UserError
from uniopsd.files import PathLike
from uniopsd.learn.losses import imitation_loss
from uniopsd.learn.optimiser import Example, apply_gradient, mean_gradient, new_learner
from uniopsd.model import huggingface, source
from uniopsd.model.scratch import describe_new_model
from uniopsd.model.spec import Weights, new_weights
from uniopsd.progress import progress
from uniopsd.rollout.chat import Chat
from uniopsd.rollout.constraint import choices_among
from uniopsd.rollout.policy import Policy
from uniopsd.run import demonstrations, loading
from uniopsd.run.demonstrations import Demonstration
from uniopsd.run.export import copy_description, new_folder

_WARMUP_SHARE = 0.05
_BETA2 = 0.99  # A warm start is short, and its gradients change fast.
_RUN_OF_ROWS = 2  # Neighbouring rows share a prefix, which is then computed once.


def _example(shown: Demonstration, chat: Chat) -> Example:
    prompt = chat.fit_prompt(shown.prompt)
    prefix = shown.prefix and chat.fit_prefix(shown.prefix, prompt)
    response, allowed = chat.response_ids(shown.response)[: chat.limits.response], None
    # The constrained policy cannot give any other response, so the whole vocabulary learns that.
    if shown.choices and shown.response in shown.choices:
        allowed = choices_among(tuple(shown.choices), chat).allowed_along(response.tolist())
    return Example(chat.prompt_ids(prompt, prefix), response, (), allowed)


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


def _describe(config: Config, folder: Path, shown: Sequence[Demonstration]) -> None:
    sizes = config.imitate
    if sizes.scratch_layers:
        texts = (text for x in shown for text in (x.prefix, x.prompt + "\n", x.response))
        describe_new_model(
            folder, texts, sizes.scratch_layers, sizes.scratch_width, sizes.scratch_vocab
        )
    else:
        copy_description(source.model_folder(config.model.name, weights=False), folder, "float32")


def imitate(config: Config, out: PathLike, episodes: str | None = None) -> dict[str, Any]:
    """Writes a Hugging Face folder that `model.name` can point to."""
    scratch, mesh = config.imitate.scratch_layers > 0, loading.start_jax(config)
    if jax.process_count() > 1:
        raise UserError(
            "imitate runs on one host. Leave out mesh.distributed and mesh.coordinator."
        )
    if scratch:
        config = dataclasses.replace(config, model=dataclasses.replace(config.model, lora_rank=0))
    else:
        spec = loading.checked_spec(config, config.model.name, mesh, training=True)
        loading.announce(config, spec, config.model.name)
    with new_folder(out) as folder:
        shown = (
            demonstrations.from_file(config, episodes)
            if episodes
            else demonstrations.from_expert(config)
        )
        _describe(config, folder, shown)
        spec = loading.checked_spec(config, str(folder), mesh, training=True)
        policy = loading.open_policy(config, spec, folder)
        base: Weights = {}
        if scratch:
            loading.announce(config, spec, "A new model")
            weights = new_weights(policy.spec, np.uint32(config.seed))
        else:
            start = source.model_folder(config.model.name, weights=True)
            weights, base = loading.starting_weights(start, policy.spec, config.seed)
        examples = [_example(x, policy.chat) for x in shown]
        if not (examples := [x for x in examples if x.free_tokens]):
            raise UserError("No demonstrated turn offers a choice. Turn rollout.constrain off.")
        weights, losses = _fit(policy, weights, base, examples)

        def read(name: str) -> np.ndarray:
            return np.asarray((base | weights)[name])

        merged = huggingface.merged(spec, read, read) if base else read
        huggingface.save_weights(folder, spec.architecture, merged, "float32")
    summary = {"out": str(out), "rows": len(shown), "parameters": spec.architecture.parameters}
    return summary | {"first_loss": losses[0], "loss": statistics.fmean(losses[-50:])}
