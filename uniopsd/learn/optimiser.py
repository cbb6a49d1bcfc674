"""A step for each minibatch: the gradient of a token mean, summed over packs, then AdamW."""

import functools
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from uniopsd.config import Config, OptimConfig
from uniopsd.console.progress import progress, tracked
from uniopsd.errors import UserError
from uniopsd.learn.minibatches import learning_rate
from uniopsd.model.packing import Batch, Layout, Pack, pack_rows
from uniopsd.model.scoring import score_targets
from uniopsd.model.sharding import put
from uniopsd.model.spec import ModelSpec, zeros_like_trained
from uniopsd.records import Example, Learner, State, Weights

# (logprobs, entropy, targets) -> terms. The logprobs of `targets.top` follow, if that is there.
Loss = Callable[..., dict[str, Array]]


class Diverged(UserError):
    """Too many steps in a row were not finite. The weights are those of no whole update."""


@functools.partial(jax.jit, static_argnums=(0, 1), donate_argnums=2)
def add_gradient(
    spec: ModelSpec,
    loss: Loss,
    gradient: Weights,
    weights: Weights,
    base: Weights,
    pack: Pack,
    targets: Any,
    temperature: Array,
    tokens: Array,
) -> tuple[Weights, dict[str, Array]]:
    """Adds one pack's share of a mean over `tokens`, and returns its share of each term."""

    def objective(weights: Weights) -> tuple[Array, dict[str, Array]]:
        top = getattr(targets, "top", None)
        asked = None if top is None else top.ids
        logprobs, entropy, *of_top = score_targets(spec, base | weights, pack, temperature, asked)
        terms = loss(logprobs, entropy, targets, *of_top)
        real = pack.sources >= 0
        shares = {name: jnp.where(real, term, 0.0).sum() / tokens for name, term in terms.items()}
        return shares["total"], shares

    backward: Any
    _, backward, shares = jax.vjp(objective, weights, has_aux=True)
    if spec.replicas > 1:  # Only so does XLA send a layer's gradient while the next one computes.
        gradient = optax.tree.add(gradient, *backward(jnp.float32(1)))
    else:  # Each layer's gradient is added in place, so no second sum ever exists.
        sums = jax.tree.map(jax.new_ref, gradient)
        backward.with_refs(sums)(jnp.float32(1))
        gradient = jax.tree.map(jax.freeze, sums)
    return spec.placed(gradient), shares


def mean_gradient(
    spec: ModelSpec,
    layout: Layout,
    loss: Loss,
    weights: Weights,
    base: Weights,
    examples: Sequence[Example],
    temperature: float = 1.0,
) -> tuple[Weights, dict[str, float]]:
    """The gradient of the mean loss over all free response tokens, however they are packed."""
    prompts, responses, targets, allowed = zip(*examples, strict=True)
    tokens = np.float32(sum(example.free_tokens for example in examples))
    structure: Any = jax.tree.structure(targets[0])
    by_field = list(zip(*map(structure.flatten_up_to, targets), strict=True))
    terms = Counter[str]()

    def add(gradient: Weights, batch: Batch) -> tuple[Weights, dict[str, Array]]:
        spread = structure.unflatten([batch.spread(field) for field in by_field])
        pack, spread = put((batch.pack, spread), spec.mesh)
        return add_gradient(
            spec, loss, gradient, weights, base, pack, spread, np.float32(temperature), tokens
        )

    def count(batch: Batch, shares: dict[str, Array]) -> None:
        terms.update({name: float(share) for name, share in jax.device_get(shares).items()})
        job.advance(len(batch.places))

    batches = pack_rows(prompts, responses, layout, spec.replicas, allowed=allowed)
    with progress("Gradient", len(examples)) as job:
        gradient = spec.backend.fold(add, zeros_like_trained(spec), batches, count)
    return gradient, dict(terms)


@functools.partial(jax.jit, static_argnums=(0, 1), donate_argnums=2)
def adamw(
    spec: ModelSpec,
    config: OptimConfig,
    arrays: tuple[Weights, Weights, Weights],
    gradient: Weights,
    norm: Array,
    steps: Array,
    rate: Array,
) -> tuple[Weights, ...]:
    """One step on (weights, first moment, second moment), with the gradient clipped."""
    weights, first_moment, second_moment = arrays
    # This is PyTorch's clip, which the paper's runs used. optax's lacks the 1e-6, and would
    # compute the norm a second time.
    clipped = optax.tree.scale(jnp.minimum(config.max_grad_norm / (norm + 1e-6), 1), gradient)

    optimiser = optax.adamw(
        rate, config.beta1, config.beta2, config.epsilon, weight_decay=config.weight_decay
    )
    # Checkpoints hold the moments as plain named arrays, so that no format depends on optax's.
    state = optax.tree.set(optimiser.init(weights), count=steps, mu=first_moment, nu=second_moment)
    updates, state = optimiser.update(clipped, state, weights)
    results = (
        optax.apply_updates(weights, updates),
        optax.tree.get(state, "mu"),
        optax.tree.get(state, "nu"),
    )
    return tuple(spec.placed(result) for result in results)


_norm = jax.jit(optax.tree.norm)


def apply_gradient(
    spec: ModelSpec,
    config: OptimConfig,
    learner: Learner,
    gradient: Weights,
    loss: float,
    rate: float,
) -> tuple[Learner, float]:
    """The learner after one step, and the gradient's norm. A step that is not finite is skipped.

    `optax.apply_if_finite` looks at no loss, and in the end applies a step that is not finite.
    """
    norm = np.float32(_norm(gradient))
    if not (np.isfinite(norm) and np.isfinite(loss)):
        return learner._replace(skipped_in_a_row=learner.skipped_in_a_row + 1), float("nan")
    arrays = learner.weights, learner.first_moment, learner.second_moment
    weights, first_moment, second_moment = adamw(
        spec, config, arrays, gradient, norm, np.int32(learner.steps), np.float32(rate)
    )
    return Learner(weights, first_moment, second_moment, learner.steps + 1), float(norm)


def optimise(
    spec: ModelSpec,
    layout: Layout,
    config: Config,
    loss: Loss,
    state: State,
    minibatches: Sequence[Sequence[Example]],
) -> tuple[Learner, list[dict[str, float]]]:
    """A step for each minibatch, with its loss terms and gradient norm.

    The arrays of the state's own learner are used up.
    """
    optim = config.optim
    rate = learning_rate(optim, state.update + 1)
    learner = state.learner
    steps = []
    for examples in tracked("Learning", minibatches):
        gradient, terms = mean_gradient(
            spec, layout, loss, learner.weights, state.base, examples, config.rollout.temperature
        )
        learner, norm = apply_gradient(spec, optim, learner, gradient, terms["total"], rate)
        del gradient  # before the next one is made
        steps.append(terms | {"grad_norm": norm})
        if learner.skipped_in_a_row >= optim.max_skipped:
            raise Diverged(
                f"The loss or its gradient was not finite in {learner.skipped_in_a_row} steps in a "
                f"row, the last in update {state.update + 1}. No such step was taken, and the "
                "checkpoints are sound. Try a new run with a lower optim.learning_rate or "
                "model.dtype=float32."
            )
    return jax.block_until_ready(learner), steps
