"""Gated DeltaNet, which mixes tokens through a memory. `delta_rule.py` has its mathematics."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax import nnx
from jax.sharding import PartitionSpec
from jaxtyping import Array, Float, Int

from uniopsd.model.dimensions import Dimensions
from uniopsd.model.kinds.delta_rule import (
    CHUNK,
    Memory,
    TokenHeads,
    Trace,
    convolve,
    delta_rule,
    delta_step,
    memory_after,
)
from uniopsd.model.kinds.kind import (
    NARROWING,
    WHOLE,
    WIDENING,
    Declared,
    Mixer,
    Recurrent,
    Shape,
    Spec,
    Weight,
    by_fan_in,
    filled_with,
    matrix,
)
from uniopsd.model.kinds.parts import (
    Linear,
    Norm,
    heads_joined,
    in_heads,
    keeping_inputs,
    normed_into,
    param,
    unit_rms,
)
from uniopsd.model.primitives import Heads, Hidden, kept_apart
from uniopsd.model.sharding import FEATURES, FSDP, TENSOR
from uniopsd.records import Weights


class DeltaInputs(NamedTuple):
    """A layer's projections, before the convolution, and that convolution's weights."""

    q: Float[Array, "... token key_head key"]
    k: Float[Array, "... token key_head key"]
    v: Float[Array, "... token head value"]
    g: Float[Array, "... token head"]  # the logarithm of the memory's decay, in float32
    beta: Float[Array, "... token head"]  # the size of the update, in float32
    taps: tuple[Float[Array, "tap head dim"], ...]  # for q, k and v, with the current token's last

    @property
    def qkv(self) -> tuple[Array, ...]:
        return self.q, self.k, self.v

    def map_tokens(self, function: Callable[[Array], Array]) -> "DeltaInputs":
        q, k, v, g, beta = map(function, (*self.qkv, self.g, self.beta))
        return DeltaInputs(q, k, v, g, beta, self.taps)

    def like(self, of_tokens: Any, of_weights: Any) -> "DeltaInputs":
        return DeltaInputs._make([of_tokens] * 5 + [of_weights])


class RowState(NamedTuple):
    """All that a layer keeps of a row's tokens so far."""

    memory: Float[Array, "... head key value"]  # in float32
    recent: tuple[Float[Array, "... tap-1 head dim"], ...]  # the last q, k and v, not convolved


def _log_rates(key: Array, shape: Shape) -> Array:
    """Heads remember from about one token to about a thousand."""
    return jax.random.uniform(key, shape, minval=math.log(1e-3), maxval=0.0)


@dataclasses.dataclass(frozen=True)
class DeltaNet(Recurrent):
    key_heads: int
    value_heads: int
    key_dim: int
    value_dim: int
    taps: int  # of the causal convolution

    def weights(self, model: Dimensions) -> Declared:
        heads = self.value_heads
        keys, values = self.key_heads * self.key_dim, heads * self.value_dim
        outputs = {"q": keys, "k": keys, "v": values, "z": values, "a": heads, "b": heads}
        weights: Declared = {}
        for letter, size in outputs.items():
            weights |= matrix(model, f"delta_{letter}", model.width, size, WIDENING)
        weights |= matrix(model, "delta_o", values, model.width, NARROWING)
        for letter in "qkv":
            shape = self.taps, outputs[letter]
            weights[f"layers.delta_{letter}.taps"] = Weight(shape, (TENSOR,), by_fan_in)
        # A rounded rate of decay would compound over a whole row. Both are released in float32.
        rate = Weight((heads,), WHOLE, _log_rates, always_float32=True)
        scale = Weight((self.value_dim,), WHOLE, filled_with(1), always_float32=True)
        return weights | {
            "layers.delta.log_rate": rate,
            "layers.delta.step_bias": Weight((heads,), WHOLE, filled_with(0)),
            "layers.delta_norm.scale": scale,
        }

    def divided(self, model: Dimensions) -> dict[str, int]:
        return {"key heads in delta-net layers": self.key_heads}

    def mixing_products(self, model: Dimensions, tokens: int) -> int:
        with_state = 3 * self.key_dim * self.value_dim
        within_chunk = CHUNK * (3 * self.key_dim + 2 * self.value_dim)
        return self.value_heads * (with_state + within_chunk)

    def branch(self, spec: Spec, weights: Weights, prepared: None) -> "DeltaBranch":
        return DeltaBranch(spec, weights, self)

    def state(self, dtype: str, array: Callable[..., Any]) -> RowState:
        by_head = PartitionSpec(FSDP, TENSOR)
        memory = array("float32", by_head, self.value_heads, self.key_dim, self.value_dim)
        keys = array(dtype, FEATURES, self.taps - 1, self.key_heads, self.key_dim)
        values = array(dtype, FEATURES, self.taps - 1, self.value_heads, self.value_dim)
        return RowState(memory, (keys, keys, values))

    def read_rows(
        self, rows: DeltaInputs, positions: Int[Array, "lane token"]
    ) -> tuple[Heads, Trace]:
        heads, value_dim = rows.v.shape[2:]
        nothing = RowState(
            memory=jnp.zeros((heads, rows.k.shape[-1], value_dim), jnp.float32),
            recent=tuple(jnp.zeros_like(taps[1:], rows.v.dtype) for taps in rows.taps),
        )
        outputs, _, traces = jax.vmap(_read_lane, (rows.like(0, None), 0, None))(
            rows, positions, nothing
        )
        return outputs, traces

    def states_after(
        self, rows: DeltaInputs, trace: Trace, lanes: Array, tokens: Array
    ) -> RowState:
        memory = jax.vmap(memory_after, (None, 0, 0))(trace, lanes, tokens)
        # In a very short row these reach into another, but `convolve` does not read so far back.
        recent = tokens[:, None] + jnp.arange(2 - self.taps, 1)
        return RowState(memory, tuple(array[lanes[:, None], recent] for array in rows.qkv))

    def read_run(
        self, before: RowState, run: DeltaInputs, first: Array, count: Array
    ) -> tuple[RowState, TokenHeads]:
        offsets = jnp.arange(len(run.g))
        is_real = offsets < count
        g = jnp.where(is_real[:, None], run.g, 0)
        beta = jnp.where(is_real[:, None], run.beta, 0)
        positions = jnp.where(is_real, first + offsets, -1)
        if len(offsets) == 1:
            qkv = _convolved(run, before.recent, positions)
            outputs, memory = delta_step(qkv, g, beta, positions == 0, before.memory)
        else:
            outputs, memory, _ = _read_lane(run._replace(g=g, beta=beta), positions, before)

        def latest(recent: Array, new: Array) -> Array:
            return jax.lax.dynamic_slice_in_dim(jnp.concatenate([recent, new]), count, len(recent))

        return RowState(memory, tuple(map(latest, before.recent, run.qkv))), outputs.astype(
            run.v.dtype
        )


def _convolved(
    inputs: DeltaInputs, recent: tuple[Array, ...], positions: Int[Array, "token"]
) -> list[TokenHeads]:
    """One lane's queries, keys and values after the convolution."""
    return [
        convolve(own, earlier, taps, positions)
        for own, earlier, taps in zip(inputs.qkv, recent, inputs.taps, strict=True)
    ]


def _read_lane(
    inputs: DeltaInputs, positions: Int[Array, "token"], before: RowState
) -> tuple[TokenHeads, Memory, Trace]:
    """One lane's outputs, its last memory and its trace. Position 0 forgets all before it."""
    qkv = _convolved(inputs, before.recent, positions)
    # "high" is TF32 on a GPU and three passes on a TPU. Both are finer than bfloat16 inputs.
    precision = "highest" if inputs.v.dtype == jnp.float32 else "high"
    outputs, memory, trace = delta_rule(
        qkv, inputs.g, inputs.beta, positions == 0, before.memory, precision
    )
    return outputs.astype(inputs.v.dtype), memory, trace


class DeltaBranch(nnx.Module):
    """A delta-net layer's first branch. The mixer does its convolution and its recurrence.

    The letters are those of Gated DeltaNet (arXiv 2412.06464): `a` sets how much of the state
    decays, `b` how strongly a token writes to it, and `z` gates what is read from it.
    """

    def __init__(self, spec: Spec, weights: Weights, kind: DeltaNet) -> None:
        self.spec = spec
        self.kind = kind
        self.norm = Norm(spec, weights, "layers.attention_norm")
        self.inputs = nnx.List(Linear(spec, weights, f"layers.delta_{x}") for x in "qkvzab")
        self.taps = nnx.List(param(weights, f"layers.delta_{x}.taps") for x in "qkv")
        self.log_rate = param(weights, "layers.delta.log_rate")
        self.step_bias = param(weights, "layers.delta.step_bias")
        self.output_scale = param(weights, "layers.delta_norm.scale")
        self.o = Linear(spec, weights, "layers.delta_o")

    def __call__(self, hidden: Hidden, mixer: Mixer, state: Any, layer: Any) -> tuple[Hidden, Any]:
        dtype = hidden.dtype
        key_dim, value_dim = self.kind.key_dim, self.kind.value_dim
        *wide, to_a, to_b = self.inputs
        q, k, v, z = normed_into(self.spec, self.norm, wide, hidden)
        a, b = normed_into(self.spec, self.norm, (to_a, to_b), kept_apart(hidden))
        q_taps, k_taps, v_taps = (taps[...].astype(dtype) for taps in self.taps)
        step_bias = self.step_bias[...].astype(dtype)  # as the sampler's copy has it
        step = jax.nn.softplus(a.astype(jnp.float32) + step_bias)
        inputs = DeltaInputs(
            q=in_heads(q, key_dim),
            k=in_heads(k, key_dim),
            v=in_heads(v, value_dim),
            g=-jnp.exp(self.log_rate[...]) * step,
            beta=jax.nn.sigmoid(b.astype(jnp.float32)),
            taps=(
                in_heads(q_taps, key_dim),
                in_heads(k_taps, key_dim),
                in_heads(v_taps, value_dim),
            ),
        )
        state, mixed = mixer.recur(state, layer, self.kind, inputs)
        return keeping_inputs(lambda: self.o(self._gated(mixed, z))), state

    def _gated(self, mixed: Heads, z: Hidden) -> Hidden:
        """Norms each head, by a plain scale that the heads share, and applies the gate."""
        normed = unit_rms(mixed.astype(jnp.float32), self.spec.architecture.norm_epsilon)
        scaled = heads_joined(normed * self.output_scale[...])
        return (scaled * jax.nn.silu(z.astype(jnp.float32))).astype(z.dtype)
