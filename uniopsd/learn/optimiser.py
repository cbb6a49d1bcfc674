"""The gradient of a token mean, summed over packs, and the AdamW step that follows it."""

import functools
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from uniopsd.config import OptimConfig
from uniopsd.model.packing import Batch, Layout, Pack, pack_rows
from uniopsd.model.scoring import score_targets
from uniopsd.model.sharding import constrain_weights, put
from uniopsd.model.spec import ModelSpec, Weights
from uniopsd.model.streams import in_streams
from uniopsd.progress import progress
from uniopsd.records import Allowed, Ids

Loss = Callable[[Array, Array, Any], dict[str, Array]]  # (logprobs, entropy, targets) -> terms


class Learner(NamedTuple):
    """The trained weights and AdamW's state."""

    weights: Weights
    first_moment: Weights
    second_moment: Weights
    steps: int


class Example(NamedTuple):
    prompt_ids: Ids
    response_ids: Ids
    targets: tuple[Any, ...] = ()  # arrays of one value per response token, as the loss takes them
    allowed: Allowed | None = None

    @property
    def free_tokens(self) -> int:
        """Those that a constraint did not force. Only they have a share in the loss."""
        if self.allowed is None:
            return len(self.response_ids)
        return sum(len(tokens) > 1 for tokens in self.allowed)


@functools.partial(jax.jit, static_argnums=0)
def zeros_like_trained(spec: ModelSpec) -> Weights:
    zeros = {name: jnp.zeros(x.shape) for name, x in spec.abstract_trained().items()}
    return constrain_weights(zeros, spec.mesh)


def new_learner(spec: ModelSpec, weights: Weights) -> Learner:
    return Learner(weights, zeros_like_trained(spec), zeros_like_trained(spec), 0)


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
        terms = loss(*score_targets(spec, base | weights, pack, temperature), targets)
        shares = {k: jnp.where(pack.sources >= 0, x, 0.0).sum() / tokens for k, x in terms.items()}
        return shares["total"], shares

    # Through references each layer's gradient is added in place, so no second sum ever exists.
    sums = jax.tree.map(jax.new_ref, gradient)
    _, backward, shares = jax.vjp(objective, weights, has_aux=True)
    backward.with_refs(sums)(jnp.float32(1))
    return constrain_weights(jax.tree.map(jax.freeze, sums), spec.mesh), shares


_add = jax.jit(optax.tree.add, donate_argnums=0)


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
    scalars = np.float32(temperature), np.float32(sum(x.free_tokens for x in examples))
    sums, terms = [zeros_like_trained(spec) for _ in range(spec.streams)], Counter[str]()

    def start(batch: Batch, stream: int) -> dict[str, Array]:
        columns = [batch.spread(column) for column in zip(*targets, strict=True)]
        spread = jax.tree.unflatten(jax.tree.structure(targets[0]), columns)
        inputs = weights, base, *put((batch.pack, spread), spec.mesh), *scalars
        sums[stream], shares = add_gradient(spec, loss, sums[stream], *inputs)
        return shares

    batches = pack_rows(prompts, responses, layout, spec.replicas, allowed=allowed)
    with progress("Gradient", len(examples)) as job:
        for batch, shares in in_streams(spec.streams, batches, start):
            terms.update({name: float(share) for name, share in jax.device_get(shares).items()})
            job.advance(len(batch.places))
    return functools.reduce(_add, sums), dict(terms)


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
    weights, *moments = arrays
    clipped = optax.tree.scale(jnp.minimum(config.max_grad_norm / (norm + 1e-6), 1), gradient)
    adam = optax.scale_by_adam(config.beta1, config.beta2, config.epsilon)
    direction, state = adam.update(clipped, optax.ScaleByAdamState(steps, *moments))
    weights = {k: x - rate * (direction[k] + config.weight_decay * x) for k, x in weights.items()}
    return tuple(constrain_weights(x, spec.mesh) for x in (weights, state.mu, state.nu))


_norm = jax.jit(optax.tree.norm)


def apply_gradient(
    spec: ModelSpec,
    config: OptimConfig,
    learner: Learner,
    gradient: Weights,
    loss: float,
    rate: float,
) -> tuple[Learner, float]:
    """The learner after one step, and the gradient's norm. A step that is not finite is skipped."""
    norm = np.float32(_norm(gradient))
    if not (np.isfinite(norm) and np.isfinite(loss)):
        return learner, float("nan")
    scalars = norm, np.int32(learner.steps), np.float32(rate)
    arrays = adamw(spec, config, learner[:3], gradient, *scalars)
    return Learner._make([*arrays, learner.steps + 1]), float(norm)


def learning_rate(config: OptimConfig, update: int) -> float:
    """Warm-up advances once per update, and starts from 0."""
    warmth = min((update - 1) / config.warmup_updates, 1) if config.warmup_updates else 1
    return config.learning_rate * warmth
