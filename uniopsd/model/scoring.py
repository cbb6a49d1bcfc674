"""Log-probabilities and entropies of response tokens. Logits exist only a chunk at a time."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec
from jaxtyping import Array, Float, Int

from uniopsd.model.attention import MASKED
from uniopsd.model.decoder import Decoder
from uniopsd.model.mixer import PackedMixer
from uniopsd.model.packing import Options, Pack
from uniopsd.model.primitives import Hidden, dot
from uniopsd.model.sharding import FSDP, LANES, constrain
from uniopsd.model.spec import ModelSpec
from uniopsd.records import TopTokens, Weights

PerTarget = Float[Array, "lane token"]
Asked = Int[Array, "lane token k"]  # further ids to score at each target's position, or -1 for none


@jax.vmap
def _at(hidden: Hidden, index: Array) -> Hidden:
    return hidden[jnp.maximum(index, 0)]


def logits(spec: ModelSpec, hidden: Hidden, head: Array, temperature: Any) -> Array:
    """Float32 logits over the temperature, with the vocabulary's padding masked."""
    values = dot("ltd,vd->ltv", hidden, head) / temperature
    vocab = len(head)
    if spec.real_tokens < vocab:
        values = jnp.where(jnp.arange(vocab) < spec.real_tokens, values, MASKED)
    return values


def option_logits(
    spec: ModelSpec, hidden: Hidden, head: Array, options: Options
) -> Float[Array, "lane option"]:
    """Float32 logits of the allowed tokens alone, each after its owner among the hidden states."""
    rows = head[options.tokens]
    states = _at(hidden, options.owners)
    products = rows.astype(spec.dtype).astype(jnp.float32) * states.astype(jnp.float32)
    return constrain(products.sum(-1), spec.mesh, LANES)


@jax.vmap
def _renormalised(values: Array, options: Options, targets: Array) -> tuple[Array, Array]:
    """One lane's log-probabilities and entropies, with a softmax over each target's options."""
    owners = options.owners  # Segment sums drop the padding's owner, -1.
    count = len(targets)
    peak = jax.ops.segment_max(jax.lax.stop_gradient(values), owners, count)
    shifted = jnp.where(owners >= 0, values - peak[owners], 0.0)
    chosen = jnp.where(options.tokens == targets[owners], shifted, 0.0)
    terms = jnp.stack([jnp.exp(shifted), jnp.exp(shifted) * shifted, chosen], -1)
    total, weighted, chosen = jax.ops.segment_sum(terms, owners, count).T
    total = jnp.where(total > 0, total, 1.0)
    return chosen - jnp.log(total), jnp.log(total) - weighted / total


@jax.vmap
def _option_logprobs(values: Array, options: Options, targets: Array) -> Array:
    """The log-probability of each of one lane's options, among those of its target."""
    owners = options.owners
    peak = jax.ops.segment_max(jax.lax.stop_gradient(values), owners, len(targets))
    shifted = jnp.where(owners >= 0, values - peak[owners], 0.0)
    total = jax.ops.segment_sum(jnp.exp(shifted), owners, len(targets))
    return shifted - jnp.log(jnp.where(total > 0, total, 1.0))[owners]


@jax.vmap
def _asked_options(logprobs: Array, options: Options, asked: Array) -> Array:
    is_asked = options.tokens[:, None] == asked[options.owners]
    found = jnp.where(is_asked, logprobs[:, None], 0.0)
    return jax.ops.segment_sum(found, options.owners, len(asked))


@functools.partial(jax.vmap, in_axes=(0, 0, 0, None))
def _top_options(logprobs: Array, options: Options, targets: Array, k: int) -> TopTokens:
    owners = jnp.where(options.owners >= 0, options.owners, len(targets))  # The padding goes last.
    order = jnp.lexsort((-logprobs, owners))
    owners = owners[order]
    rank = jnp.arange(len(owners)) - jnp.searchsorted(owners, owners)
    shape = len(targets), k
    return TopTokens(
        jnp.full(shape, -1, jnp.int32).at[owners, rank].set(options.tokens[order], mode="drop"),
        jnp.zeros(shape).at[owners, rank].set(logprobs[order], mode="drop"),
    )


def _chunk_size(spec: ModelSpec, pack: Pack) -> int:
    lanes, width = pack.targets.shape
    return min(max(spec.head_tokens * spec.replicas // lanes, 1), width)


def _over_chunks(spec: ModelSpec, pack: Pack, visit: Any, carry: Any) -> Any:
    """Folds `visit(carry, read, write)` over the chunks that hold a target in some lane.

    `read(array)` gives an array's chunk, and `write(array, part)` replaces it.
    """
    size = _chunk_size(spec, pack)

    def body(chunk: Array, carry: Any) -> Any:
        return visit(
            carry,
            lambda x: jax.lax.dynamic_slice_in_dim(x, chunk * size, size, axis=1),
            lambda x, part: jax.lax.dynamic_update_slice_in_dim(x, part, chunk * size, axis=1),
        )

    most_targets = (pack.sources >= 0).sum(1).max()
    return jax.lax.fori_loop(0, -(-most_targets // size), body, carry)


def _zeros(spec: ModelSpec, shape: tuple[int, ...], dtype: Any = jnp.float32) -> Array:
    return constrain(jnp.zeros(shape, dtype), spec.mesh, LANES)


@jax.vmap
@jax.vmap
def _add_at(values: Array, index: Array, addends: Array) -> Array:
    return values.at[index].add(addends)


def _placed_head(spec: ModelSpec, head: Array, gathered: bool = False) -> Array:
    return spec.placed({"embed": head}, gathered)["embed"]  # It lies as the embedding does.


def _gathered_head(spec: ModelSpec, head: Array) -> Array:
    cast = _placed_head(spec, head.astype(spec.dtype))  # before it travels
    return _placed_head(spec, cast, gathered=True)


def _head_forward(
    spec: ModelSpec, hidden: Hidden, head: Array, pack: Pack, temperature: Any, asked: Asked | None
) -> tuple[tuple[Array, ...], Any]:
    gathered = _gathered_head(spec, head)

    def visit(carry: Any, read: Any, write: Any) -> Any:
        values = logits(spec, read(hidden), gathered, temperature)
        peak = values.max(-1)
        shifted = values - peak[..., None]
        weights = jnp.exp(shifted)
        total = weights.sum(-1)
        chosen = jnp.take_along_axis(values, read(pack.targets)[..., None], -1)[..., 0] - peak
        entropy = jnp.log(total) - (weights * shifted).sum(-1) / total
        logprob = chosen - jnp.log(total)
        log_total = peak + jnp.log(total)
        results = [logprob, entropy, log_total]
        if asked is not None:
            of_asked = jnp.take_along_axis(shifted, jnp.maximum(read(asked), 0), -1)
            results.append(of_asked - jnp.log(total)[..., None])
        return tuple(map(write, carry, results))

    start = [_zeros(spec, pack.targets.shape)] * 3
    if asked is not None:
        start.append(_zeros(spec, asked.shape))
    logprobs, entropy, log_total, *of_asked = _over_chunks(spec, pack, visit, tuple(start))
    saved = hidden, head, pack, temperature, asked, entropy, log_total
    return (logprobs, entropy, *of_asked), saved


def _head_backward(spec: ModelSpec, saved: Any, grads: tuple[Array, ...]) -> Any:
    hidden, head, pack, temperature, asked, entropy, log_total = saved
    gathered = _gathered_head(spec, head)
    # Each replica sums its own chunks, so that the head's gradient crosses devices only once.
    own = PartitionSpec(FSDP, *spec.sharding("embed", head.shape, gathered=True).spec)

    def visit(carry: Any, read: Any, write: Any) -> Any:
        hidden_grad, head_sums = carry
        target, of_logprob, of_entropy, chunk_entropy, chunk_total = (
            read(array)[..., None] for array in (pack.targets, *grads[:2], entropy, log_total)
        )
        logprobs = logits(spec, read(hidden), gathered, temperature) - chunk_total
        slopes = jnp.where(jnp.arange(len(head)) == target, of_logprob, 0.0)
        slopes -= jnp.exp(logprobs) * (of_logprob + of_entropy * (logprobs + chunk_entropy))
        if asked is not None:
            of_asked = read(grads[2])
            slopes -= jnp.exp(logprobs) * of_asked.sum(-1, keepdims=True)
            slopes = _add_at(slopes, jnp.maximum(read(asked), 0), of_asked)
        slopes = (slopes / temperature).astype(hidden.dtype)
        own_slopes = slopes.reshape(spec.replicas, -1, len(head))
        own_hidden = read(hidden).reshape(spec.replicas, -1, hidden.shape[-1])
        head_sums += dot("rtv,rtd->rvd", own_slopes, own_hidden)
        return write(hidden_grad, slopes @ gathered), constrain(head_sums, spec.mesh, own)

    start = jnp.zeros_like(hidden), jnp.zeros((spec.replicas, *head.shape))
    hidden_grad, sums = _over_chunks(spec, pack, visit, start)
    head_grad = _placed_head(spec, sums.sum(0))
    return hidden_grad, head_grad.astype(head.dtype), None, None, None


# The number of chunks is known only at run time, and JAX cannot differentiate such a loop.
@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _head(
    spec: ModelSpec, hidden: Hidden, head: Array, pack: Pack, temperature: Any, asked: Asked | None
) -> Any:
    return _head_forward(spec, hidden, head, pack, temperature, asked)[0]


_head.defvjp(_head_forward, _head_backward)


def _last_hidden(spec: ModelSpec, weights: Weights, pack: Pack) -> tuple[Hidden, Array]:
    """Each token's hidden state, and the output head."""
    decoder = Decoder(spec, weights)
    hidden, _ = decoder(pack.tokens, pack.positions, PackedMixer(spec, pack))
    return hidden, decoder.head


def _in_whole_chunks(spec: ModelSpec, hidden: Hidden, pack: Pack) -> tuple[Hidden, Pack]:
    """The hidden state before each target, and the pack, with both padded."""
    whole_chunks = (0, 0), (0, -pack.targets.shape[1] % _chunk_size(spec, pack))
    sources = jnp.pad(pack.sources, whole_chunks, constant_values=-1)
    pack = pack._replace(sources=sources, targets=jnp.pad(pack.targets, whole_chunks))
    return constrain(_at(hidden, sources), spec.mesh, LANES), pack


def score_targets(
    spec: ModelSpec, weights: Weights, pack: Pack, temperature: Any, asked: Asked | None = None
) -> tuple[Array, ...]:
    """Each target's log-probability, and the entropy of the distribution that it came from.

    If tokens are `asked` for, their log-probabilities under that distribution come third.
    """
    hidden, head = _last_hidden(spec, weights, pack)
    if pack.options is not None:
        values = option_logits(spec, _at(hidden, pack.sources), head, pack.options) / temperature
        scores = _renormalised(values, pack.options, pack.targets)
        if asked is None:
            return scores
        logprobs = _option_logprobs(values, pack.options, pack.targets)
        return *scores, _asked_options(logprobs, pack.options, asked)

    width = pack.targets.shape[1]
    hidden, pack = _in_whole_chunks(spec, hidden, pack)
    if asked is not None:
        asked = jnp.pad(asked, ((0, 0), (0, pack.targets.shape[1] - width), (0, 0)))
    results = _head(spec, hidden, head, pack, temperature, asked)
    return tuple(result[:, :width] for result in results)


def top_tokens(
    spec: ModelSpec, weights: Weights, pack: Pack, temperature: Any, k: int
) -> tuple[PerTarget, TopTokens]:
    """Each target's log-probability, and the k likeliest tokens in its place. No gradient."""
    hidden, head = _last_hidden(spec, weights, pack)
    if pack.options is not None:
        values = option_logits(spec, _at(hidden, pack.sources), head, pack.options) / temperature
        of_targets, _ = _renormalised(values, pack.options, pack.targets)
        logprobs = _option_logprobs(values, pack.options, pack.targets)
        return of_targets, _top_options(logprobs, pack.options, pack.targets, k)

    width = pack.targets.shape[1]
    hidden, pack = _in_whole_chunks(spec, hidden, pack)
    gathered = _gathered_head(spec, head)

    def visit(carry: Any, read: Any, write: Any) -> Any:
        logprobs = jax.nn.log_softmax(logits(spec, read(hidden), gathered, temperature))
        chosen = jnp.take_along_axis(logprobs, read(pack.targets)[..., None], -1)[..., 0]
        top_logprobs, top_ids = jax.lax.top_k(logprobs, k)
        return jax.tree.map(write, carry, (chosen, TopTokens(top_ids, top_logprobs)))

    shape = pack.targets.shape
    no_top = TopTokens(_zeros(spec, (*shape, k), jnp.int32), _zeros(spec, (*shape, k)))
    results = _over_chunks(spec, pack, visit, (_zeros(spec, shape), no_top))
    return jax.tree.map(lambda result: result[:, :width], results)
