"""The sampler's jitted steps: take a snapshot, prefill prompts, decode a burst of tokens."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, UInt32

from uniopsd.model.attention import MASKED
from uniopsd.model.decoder import Decoder, unstack
from uniopsd.model.kernels import packed_attention
from uniopsd.model.kv_cache import PACKED, Cache, Packed, PerRequest, PerToken, extend_and_attend
from uniopsd.model.packing import Options, Pack
from uniopsd.model.primitives import Hidden
from uniopsd.model.scoring import logits, option_logits
from uniopsd.model.sharding import LANES, constrain, constrain_weights
from uniopsd.model.spec import ModelSpec
from uniopsd.records import Weights
from uniopsd.rollout.request import lowest_kept


class Progress(NamedTuple):
    """Where each request stands. One that has produced its limit is idle."""

    slot: PerRequest
    token: PerRequest  # the newest, which is not yet in the cache
    length: PerRequest  # with the newest token
    produced: PerRequest
    limit: PerRequest
    key: UInt32[Array, "replica request 2"]


class Unread(NamedTuple):
    """Tokens that the cache lacks. A request may have several; an entry of length 0 is idle."""

    slot: PerRequest
    token: PerRequest
    length: PerRequest  # of its request, up to and with this token


@functools.partial(jax.jit, static_argnums=0)
def take_snapshot(spec: ModelSpec, weights: Weights) -> dict[str, Any]:
    """The weights in the compute type, gathered once so that no decode step moves any."""
    cast = {name: x.astype(spec.dtype) for name, x in weights.items()}

    def gathered(name: str, x: Array) -> Array:
        own = constrain_weights({name: x}, spec.mesh)
        return constrain_weights(own, spec.mesh, gathered=True)[name]

    parts = (unstack(cast) if spec.unroll else cast).items()
    whole = {name: jax.tree.map(functools.partial(gathered, name), x) for name, x in parts}
    return spec.tuning.for_decoding(whole)


@functools.partial(jax.jit, static_argnums=0, donate_argnums=2)
def prefill(
    spec: ModelSpec, snapshot: Weights, packed: Packed, pack: Pack, fresh: PerToken
) -> Packed:
    """Completes a pack's keys and values. Only the tokens at `fresh` go through the model."""
    take = jax.vmap(lambda x, index: x.at[index].get(mode="clip"))
    place = jax.vmap(lambda x, index, new: x.at[index].set(new, mode="drop"))

    def of_fresh(x: Array) -> Array:
        return take(x.reshape(len(fresh), -1, *x.shape[2:]), fresh)

    def attend(packed: Packed, layer: Any, q: Array, k: Array, v: Array) -> tuple[Packed, Array]:
        q = place(jnp.zeros((*packed[0].shape[1:3], *q.shape[2:]), q.dtype), fresh, q)
        k, v = place(packed[0][layer], fresh, k), place(packed[1][layer], fresh, v)
        packed = packed[0].at[layer].set(k), packed[1].at[layer].set(v)
        q, k, v = (x.reshape(*pack.tokens.shape, *x.shape[2:]) for x in (q, k, v))
        return packed, of_fresh(packed_attention(spec, q, k, v, pack))

    decoder = Decoder(spec, snapshot)
    _, packed = decoder(of_fresh(pack.tokens), of_fresh(pack.positions), attend, packed)
    return constrain(packed, spec.mesh, PACKED)


def _read(decoder: Decoder, cache: Cache, new: Unread, run: int) -> tuple[Hidden, Cache]:
    def attend(cache: Cache, layer: Any, *qkv: Any) -> tuple[Cache, Array]:
        return extend_and_attend(decoder.spec, cache, layer, qkv, new.slot, new.length, run)

    return decoder(new.token, jnp.maximum(new.length - 1, 0), attend, cache)


@functools.partial(jax.jit, static_argnums=(0, 1), donate_argnums=3)
def decode_choices(
    spec: ModelSpec, run: int, snapshot: Weights, cache: Cache, new: Unread, options: Options
) -> tuple[Cache, Float[Array, "replica option"]]:
    """A constrained step: reads runs of tokens, and gives the logits of what may follow each."""
    decoder = Decoder(spec, snapshot)
    hidden, cache = _read(decoder, cache, new, run)
    return cache, option_logits(spec, hidden, decoder.head, options)


def draw(values: Float[Array, "vocab"], key: Array, noise: Array) -> tuple[Array, Array]:
    """A token from softmax(values), or the likeliest if `noise` is 0, and its log-probability.

    Gumbel noise picks a block of the vocabulary and then a token in it. That is exact, takes 2√V
    random numbers instead of V, and unlike a cumulative sum is not swayed by rounding.
    """
    size = 1 << (math.isqrt(len(values)).bit_length() - 1)
    blocks = jnp.pad(values, (0, -len(values) % size), constant_values=MASKED).reshape(-1, size)
    gumbel = noise * jax.random.gumbel(key, (len(blocks) + size,))
    masses = jax.nn.logsumexp(blocks, axis=1)
    block = jnp.argmax(jnp.where(noise > 0, masses, blocks.max(1)) + gumbel[size:])
    token = block * size + jnp.argmax(blocks[block] + gumbel[:size])
    return token, values[token] - jax.nn.logsumexp(masses)


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3), donate_argnums=5)
def decode(
    spec: ModelSpec,
    steps: int,
    end_tokens: tuple[int, ...],
    truncation: tuple[int, float],  # top-k and top-p
    snapshot: Weights,
    cache: Cache,
    progress: Progress,
    temperature: Array,
) -> tuple[Cache, Array, Array]:
    """Up to `steps` more tokens of each request (-1 after its end), and their log-probabilities."""
    decoder = Decoder(spec, snapshot)
    noise = (temperature > 0).astype(jnp.float32)

    def sample(values: Array, key: Array, position: Array) -> tuple[Array, Array]:
        if truncation != (0, 1.0):
            values = jnp.where(values < lowest_kept(values, *truncation, jnp), MASKED, values)
        key = jax.random.wrap_key_data(key, impl="threefry2x32")
        return draw(values, jax.random.fold_in(key, position), noise)

    def step(carry: Any) -> Any:
        index, cache, at, tokens, logprobs = carry
        live = at.produced < at.limit
        lengths = jnp.where(live, at.length, 0)
        hidden, cache = _read(decoder, cache, Unread(at.slot, at.token, lengths), 1)
        values = logits(spec, hidden, decoder.head, jnp.where(temperature > 0, temperature, 1.0))
        values = constrain(values, spec.mesh, LANES)
        token, logprob = jax.vmap(jax.vmap(sample))(values, at.key, at.produced)
        limit = jnp.where(jnp.isin(token, jnp.array(end_tokens, jnp.int32)), 0, at.limit)
        at = Progress(at.slot, token, at.length + 1, at.produced + 1, limit, at.key)
        tokens = tokens.at[..., index].set(jnp.where(live, token, -1))
        return index + 1, cache, at, tokens, logprobs.at[..., index].set(logprob)

    def unfinished(carry: Any) -> Array:
        if spec.tuning.static_decoding:
            return carry[0] < steps
        return (carry[0] < steps) & (carry[2].produced < carry[2].limit).any()

    shape = (*progress.token.shape, steps)
    outputs = constrain((jnp.full(shape, -1, jnp.int32), jnp.zeros(shape)), spec.mesh, LANES)
    start: Any = 0, cache, progress, *outputs
    _, cache, _, tokens, logprobs = jax.lax.while_loop(unfinished, step, start)
    return cache, tokens, logprobs
