"""Log-probabilities and entropies of response tokens. Logits exist only a chunk at a time."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec
from jaxtyping import Array, Float

from uniopsd.model.attention import MASKED
from uniopsd.model.decoder import Decoder
from uniopsd.model.kernels import packed_attention
from uniopsd.model.packing import Options, Pack
from uniopsd.model.primitives import Hidden, dot
from uniopsd.model.sharding import FSDP, LANES, constrain, constrain_weights, weight_sharding
from uniopsd.model.spec import ModelSpec
from uniopsd.records import Weights

PerTarget = Float[Array, "lane token"]


@jax.vmap
def _at(hidden: Hidden, index: Array) -> Hidden:
    return hidden[jnp.maximum(index, 0)]


def logits(spec: ModelSpec, hidden: Hidden, head: Array, temperature: Any) -> Array:
    """Float32 logits over the temperature, with the vocabulary's padding masked."""
    values, vocab = dot("ltd,vd->ltv", hidden, head) / temperature, len(head)
    if spec.real_tokens < vocab:
        values = jnp.where(jnp.arange(vocab) < spec.real_tokens, values, MASKED)
    return values


def option_logits(
    spec: ModelSpec, hidden: Hidden, head: Array, options: Options
) -> Float[Array, "lane option"]:
    """Float32 logits of the allowed tokens alone, each after its owner among the hidden states."""
    rows, states = head[options.tokens], _at(hidden, options.owners)
    products = rows.astype(spec.dtype).astype(jnp.float32) * states.astype(jnp.float32)
    return constrain(products.sum(-1), spec.mesh, LANES)


@jax.vmap
def _renormalised(values: Array, options: Options, targets: Array) -> tuple[Array, Array]:
    """One lane's log-probabilities and entropies, with a softmax over each target's options."""
    owners, count = options.owners, len(targets)  # Segment sums drop the padding's owner, -1.
    peak = jax.ops.segment_max(jax.lax.stop_gradient(values), owners, count)
    shifted = jnp.where(owners >= 0, values - peak[owners], 0.0)
    chosen = jnp.where(options.tokens == targets[owners], shifted, 0.0)
    terms = jnp.stack([jnp.exp(shifted), jnp.exp(shifted) * shifted, chosen], -1)
    total, weighted, chosen = jax.ops.segment_sum(terms, owners, count).T
    total = jnp.where(total > 0, total, 1.0)
    return chosen - jnp.log(total), jnp.log(total) - weighted / total


def _chunk_size(spec: ModelSpec, pack: Pack) -> int:
    lanes, width = pack.targets.shape
    return min(max(spec.head_tokens * spec.replicas // lanes, 1), width)


def _over_chunks(spec: ModelSpec, pack: Pack, visit: Any, carry: Any) -> Any:
    """Folds `visit(carry, read, write)` over the chunks that hold a target in some lane."""
    size = _chunk_size(spec, pack)

    def body(chunk: Array, carry: Any) -> Any:
        return visit(
            carry,
            lambda x: jax.lax.dynamic_slice_in_dim(x, chunk * size, size, axis=1),
            lambda x, part: jax.lax.dynamic_update_slice_in_dim(x, part, chunk * size, axis=1),
        )

    return jax.lax.fori_loop(0, -(-(pack.sources >= 0).sum(1).max() // size), body, carry)


def _gathered_head(spec: ModelSpec, head: Array) -> Array:
    cast = constrain_weights({"head": head.astype(spec.dtype)}, spec.mesh)  # before it travels
    return constrain_weights(cast, spec.mesh, gathered=True)["head"]


def _head_forward(
    spec: ModelSpec, hidden: Hidden, head: Array, pack: Pack, temperature: Any
) -> tuple[tuple[PerTarget, PerTarget], Any]:
    gathered = _gathered_head(spec, head)

    def visit(carry: Any, read: Any, write: Any) -> Any:
        values = logits(spec, read(hidden), gathered, temperature)
        peak = values.max(-1)
        shifted = values - peak[..., None]
        weights = jnp.exp(shifted)
        total = weights.sum(-1)
        chosen = jnp.take_along_axis(values, read(pack.targets)[..., None], -1)[..., 0] - peak
        entropy = jnp.log(total) - (weights * shifted).sum(-1) / total
        return tuple(map(write, carry, (chosen - jnp.log(total), entropy, peak + jnp.log(total))))

    zeros = constrain(jnp.zeros(pack.targets.shape), spec.mesh, LANES)
    logprobs, entropy, log_total = _over_chunks(spec, pack, visit, (zeros,) * 3)
    return (logprobs, entropy), (hidden, head, pack, temperature, entropy, log_total)


def _head_backward(spec: ModelSpec, saved: Any, grads: tuple[PerTarget, PerTarget]) -> Any:
    hidden, head, pack, temperature, entropy, log_total = saved
    gathered = _gathered_head(spec, head)
    # Each replica sums its own chunks, so that the head's gradient crosses devices only once.
    own = PartitionSpec(FSDP, *weight_sharding("head", head.shape, spec.mesh, gathered=True).spec)

    def visit(carry: Any, read: Any, write: Any) -> Any:
        target, of_logprob, of_entropy, chunk_entropy, chunk_total = (
            read(x)[..., None] for x in (pack.targets, *grads, entropy, log_total)
        )
        logprobs = logits(spec, read(hidden), gathered, temperature) - chunk_total
        slopes = jnp.where(jnp.arange(len(head)) == target, of_logprob, 0.0)
        slopes -= jnp.exp(logprobs) * (of_logprob + of_entropy * (logprobs + chunk_entropy))
        slopes = (slopes / temperature).astype(hidden.dtype)
        factors = (x.reshape(spec.replicas, -1, x.shape[-1]) for x in (slopes, read(hidden)))
        sums = constrain(carry[1] + dot("rtv,rtd->rvd", *factors), spec.mesh, own)
        return write(carry[0], slopes @ gathered), sums

    start = jnp.zeros_like(hidden), jnp.zeros((spec.replicas, *head.shape))
    hidden_grad, sums = _over_chunks(spec, pack, visit, start)
    head_grad = constrain_weights({"head": sums.sum(0)}, spec.mesh)["head"]
    return hidden_grad, head_grad.astype(head.dtype), None, None


# The number of chunks is known only at run time, and JAX cannot differentiate such a loop.
@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _head(spec: ModelSpec, hidden: Hidden, head: Array, pack: Pack, temperature: Any) -> Any:
    return _head_forward(spec, hidden, head, pack, temperature)[0]


_head.defvjp(_head_forward, _head_backward)


def score_targets(
    spec: ModelSpec, weights: Weights, pack: Pack, temperature: Any
) -> tuple[PerTarget, PerTarget]:
    """Each target's log-probability, and the entropy of the distribution that it came from."""
    decoder = Decoder(spec, weights)
    hidden, _ = decoder(
        pack.tokens,
        pack.positions,
        lambda state, _, q, k, v: (state, packed_attention(spec, q, k, v, pack)),
    )
    if pack.options is not None:
        values = option_logits(spec, _at(hidden, pack.sources), decoder.head, pack.options)
        return _renormalised(values / temperature, pack.options, pack.targets)
    width = pack.targets.shape[1]
    whole_chunks = (0, 0), (0, -width % _chunk_size(spec, pack))
    sources = jnp.pad(pack.sources, whole_chunks, constant_values=-1)
    pack = pack._replace(sources=sources, targets=jnp.pad(pack.targets, whole_chunks))
    hidden = constrain(_at(hidden, sources), spec.mesh, LANES)
    logprobs, entropy = _head(spec, hidden, decoder.head, pack, temperature)
    return logprobs[:, :width], entropy[:, :width]
