"""Everything about a model but its weights: the static argument of every jitted step."""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from uniopsd.model.architecture import Architecture
from uniopsd.model.sharding import FSDP, constrain_weights, weight_sharding
from uniopsd.model.tuning import Tuning
from uniopsd.records import Learner, Weights


@dataclasses.dataclass(frozen=True)
class ModelSpec:
    architecture: Architecture
    mesh: Mesh
    real_tokens: int  # ids from here on are padding of the vocabulary
    dtype: str = "float32"
    attention: str = "xla"
    remat: bool = False
    unroll: bool = False
    lora_rank: int = 0
    lora_alpha: float = 1.0
    head_tokens: int = 256
    tuning: Tuning = dataclasses.field(default_factory=Tuning)

    @property
    def replicas(self) -> int:
        return self.mesh.shape[FSDP]

    @property
    def platform(self) -> str:
        return self.mesh.devices.flat[0].platform

    @property
    def trained_parameters(self) -> int:
        return sum(math.prod(x.shape) for x in self.abstract_trained().values())

    @property
    def for_sampling(self) -> "ModelSpec":
        unroll = self.unroll or self.tuning.static_decoding
        return dataclasses.replace(self, remat=False, unroll=unroll)

    @property
    def lora_scale(self) -> float:
        return self.lora_alpha / max(self.lora_rank, 1)

    def _abstract(self, shapes: dict[str, tuple[int, ...]], dtype: str) -> dict:
        return {
            name: jax.ShapeDtypeStruct(
                shape, jnp.dtype(dtype), sharding=weight_sharding(name, shape, self.mesh)
            )
            for name, shape in shapes.items()
        }

    def abstract_base(self, dtype: str) -> dict[str, jax.ShapeDtypeStruct]:
        """The shapes and places of the model's own weights."""
        return self._abstract(self.architecture.shapes(), dtype)

    def abstract_trained(self, dtype: str = "float32") -> dict[str, jax.ShapeDtypeStruct]:
        """Those of the weights that training changes: the adapter if there is one, or else all."""
        adapter = self.architecture.adapter_shapes(self.lora_rank)
        return self._abstract(adapter or self.architecture.shapes(), dtype)


@functools.partial(jax.jit, static_argnums=0)
def frozen_copy(spec: ModelSpec, weights: Weights) -> Weights:
    """A copy in the compute type, which outlives the donation of `weights`."""
    copies = {name: jnp.array(x, spec.dtype, copy=True) for name, x in weights.items()}
    return constrain_weights(copies, spec.mesh)


@functools.partial(jax.jit, static_argnums=0)
def new_weights(spec: ModelSpec, seed: jax.Array) -> Weights:
    """The trained weights at their start: a random model, or an adapter that changes nothing."""
    weights = {}
    for index, (name, like) in enumerate(spec.abstract_trained().items()):
        key, kind = jax.random.fold_in(jax.random.key(seed), index), name.rpartition(".")[2]
        if kind in ("scale", "bias", "lora_b"):
            # A new model learns to copy sooner from large embeddings, if its logits stay small.
            scale = 1.6 / like.shape[-1] ** 0.5 if name == "norm.scale" else float(kind == "scale")
            weights[name] = jnp.full(like.shape, scale, jnp.float32)
        else:
            deviation = 1 / 3 if name == "embed" else (3 * like.shape[1]) ** -0.5
            weights[name] = deviation * jax.random.normal(key, like.shape)
    return constrain_weights(weights, spec.mesh)


@functools.partial(jax.jit, static_argnums=0)
def zeros_like_trained(spec: ModelSpec) -> Weights:
    zeros = {name: jnp.zeros(x.shape) for name, x in spec.abstract_trained().items()}
    return constrain_weights(zeros, spec.mesh)


def new_learner(spec: ModelSpec, weights: Weights) -> Learner:
    return Learner(weights, zeros_like_trained(spec), zeros_like_trained(spec), 0)
