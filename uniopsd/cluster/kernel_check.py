"""How far a spec's attention is from the plain definition in float32, on one device.

Each error is the largest difference, as a share of the largest value.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from uniopsd.model.attention import Window, plain_attention
from uniopsd.model.cache_contract import AttentionShape, StepTokens
from uniopsd.model.mixer import packed_attention
from uniopsd.model.pack import Pack
from uniopsd.model.packing import Batch, Layout, pack_rows
from uniopsd.model.primitives import Heads
from uniopsd.model.sharding import TENSOR, one_device
from uniopsd.model.spec import ModelSpec

TOLERANCE = {"float32": 1e-3, "bfloat16": 0.04}

_LANE = 384  # tokens in a lane of the check
_WINDOW = 100  # stands for a model's own, which rows of the check would not reach
# Three slots' lengths after a decode step, and the tokens that it gives each. The last is a chunk.
_LENGTHS, _NEW_TOKENS = (258, 5, 140), (4, 2, 16)

Attention = Callable[[Heads, Heads, Heads, Pack], Heads]


def _windows(spec: ModelSpec) -> list[int]:
    return [0, _WINDOW] if any(spec.architecture.windows) else [0]


def _random_heads(spec: ModelSpec, lanes: int) -> list[Heads]:
    """Queries, keys, values, and a gradient that arrives at the result."""
    model = spec.architecture
    random = np.random.RandomState(1)
    arrays = []
    for heads in (model.heads, model.kv_heads, model.kv_heads, model.heads):
        values = random.randn(lanes, _LANE, heads // spec.mesh.shape[TENSOR], model.head_dim)
        arrays.append(jnp.asarray(values, spec.dtype))
    return arrays


def _error(ours: np.ndarray, exact: np.ndarray) -> float:
    return float(np.abs(ours - exact).max() / np.abs(exact).max())


def _forest() -> Batch:
    """Two lanes of prefix trees, whose rows start and end inside a kernel's blocks."""
    random = np.random.RandomState(0)
    stem = random.randint(99, size=150)
    shared_lengths = 150, 140, 10, 0, 0, 0
    prompts = [np.r_[stem[:shared], random.randint(99, size=60)] for shared in shared_lengths]
    responses = [random.randint(99, size=length) for length in (10, 1, 30, 9, 20, 5)]
    layout = Layout(tokens=2 * _LANE, lane_tokens=_LANE, sizes=1, longest=_LANE, with_paths=True)
    return next(pack_rows(prompts, responses, layout, replicas=1))


def _plain(q: Heads, k: Heads, v: Heads, pack: Pack, window: int) -> Heads:
    return plain_attention(q, k, v, pack.ends, Window(window, pack.positions) if window else None)


def pack_errors(spec: ModelSpec) -> dict[str, float]:
    forward, *gradients = np.max([_in_a_pack(spec, window) for window in _windows(spec)], axis=0)
    return {"forward": float(forward), "gradient": float(np.max(gradients))}


def _in_a_pack(spec: ModelSpec, window: int) -> list[float]:
    """Of the result, and of the gradients of the queries, keys and values."""
    batch = _forest()
    lanes, tokens = batch.pack.tokens.shape
    is_real = np.zeros((lanes, tokens, 1, 1), bool)
    for place in batch.places:
        is_real[place.lane, place.path] = True
    inputs = _random_heads(spec, lanes)

    def result_and_gradients(attend: Attention, dtype: str) -> list[np.ndarray]:
        @jax.jit
        def both_passes(q: Heads, k: Heads, v: Heads, grad: Heads, pack: Pack) -> list[Heads]:
            attended, backward = jax.vjp(lambda q, k, v: attend(q, k, v, pack) * is_real, q, k, v)
            return [attended, *backward(grad)]

        outputs = both_passes(*(array.astype(dtype) for array in inputs), batch.pack)
        return [np.asarray(array, np.float32) for array in outputs]

    on_one_device = dataclasses.replace(spec, mesh=one_device(spec.mesh))
    fused = functools.partial(packed_attention, on_one_device, window=window)
    found = result_and_gradients(fused, spec.dtype)
    with jax.default_matmul_precision("highest"):
        wanted = result_and_gradients(functools.partial(_plain, window=window), "float32")
    return list(map(_error, found, wanted))


def decoding_errors(spec: ModelSpec) -> dict[str, float]:
    return {"decoding": float(np.max([_in_a_step(spec, window) for window in _windows(spec)]))}


def _in_a_step(spec: ModelSpec, window: int) -> float:
    """Of a step with drafts and a chunk, in a cache whose blocks lie in reverse."""
    slots = len(_LENGTHS)
    q, k, v, _ = _random_heads(spec, slots)
    slot = np.repeat(np.arange(slots), _NEW_TOKENS)
    position = np.concatenate(
        [np.arange(end - count, end) for end, count in zip(_LENGTHS, _NEW_TOKENS, strict=True)]
    )
    tokens = StepTokens(0 * slot, slot, position + 1, in_chunk=slot == slots - 1)
    shape = AttentionShape(_NEW_TOKENS[0], _NEW_TOKENS[-1], _LANE, window)

    size = min(spec.cache.block_size, _LANE)
    blocks_per_slot = -(-_LANE // size)
    table = np.arange(slots * blocks_per_slot)[::-1].reshape(slots, -1)
    in_a_slot = np.arange(blocks_per_slot * size).clip(max=_LANE - 1)
    sources = (_LANE * np.arange(slots)[:, None] + in_a_slot).reshape(-1, size)
    one_layer = dataclasses.replace(spec.architecture, layers=1, kv_heads=k.shape[2])

    @jax.jit
    def step(q: Heads, k: Heads, v: Heads, tokens: StepTokens, table: jax.Array) -> jax.Array:
        cache = spec.cache.of(one_layer, table.size, size, lambda *sizes: jnp.zeros(sizes, k.dtype))
        earlier = (x.at[slot, position].set(0).reshape(1, -1, *x.shape[2:]) for x in (k, v))
        cache = cache.write(*earlier, table.ravel(), jnp.asarray(sources))
        new = tuple(array[slot, position] for array in (q, k, v))
        return cache.attend(0, new, tokens, table, shape)[1]

    @jax.jit
    def plain(q: Heads, k: Heads, v: Heads) -> jax.Array:
        positions = jnp.tile(jnp.arange(_LANE), (slots, 1))
        within = Window(window, positions) if window else None
        q, k, v = (array.astype(jnp.float32) for array in (q, k, v))
        return plain_attention(q, k, v, jnp.full_like(positions, _LANE), within)[slot, position]

    with jax.default_matmul_precision("highest"):
        wanted = np.asarray(plain(q, k, v))
    found = np.asarray(step(q, k, v, tokens, table), np.float32)
    return _error(found.reshape(wanted.shape), wanted)
