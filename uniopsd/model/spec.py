"""Everything about a model but its weights: the static argument of every jitted step."""

import dataclasses
import functools
import math
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from uniopsd.model.architecture import Architecture, Shape, stored_type
from uniopsd.model.backend import Backend
from uniopsd.model.kernels import KERNELS, Kernel
from uniopsd.model.sharding import FSDP, constrain_weights, weight_sharding
from uniopsd.records import Learner, Weights

if TYPE_CHECKING:
    from uniopsd.model.families.family import Family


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
    backend: Backend = dataclasses.field(default_factory=Backend)
    lora_targets: tuple[str, ...] = ()  # as in the config; empty for every matrix of the layers
    decode_attention: str = "xla"

    @property
    def family(self) -> "Family":
        from uniopsd.model.families import family_named  # An update needs no family's file.

        return family_named(self.architecture.family)

    @property
    def kernel(self) -> Kernel:
        """For packs."""
        return KERNELS[self.attention]

    @property
    def cache(self) -> Any:
        """The class of the `KVCache`, which attends in decoding."""
        return KERNELS[self.decode_attention].cache or self.backend.cache

    @property
    def replicas(self) -> int:
        return self.mesh.shape[FSDP]

    @property
    def platform(self) -> str:
        return self.mesh.devices.flat[0].platform

    @property
    def trained_parameters(self) -> int:
        return sum(math.prod(like.shape) for like in self.abstract_trained().values())

    @property
    def for_sampling(self) -> "ModelSpec":
        unroll = self.unroll or self.backend.static_decoding
        return dataclasses.replace(self, remat=False, unroll=unroll)

    @property
    def lora_scale(self) -> float:
        return self.lora_alpha / max(self.lora_rank, 1)

    @property
    def adapted(self) -> list[str]:
        """The projections that have a LoRA adapter."""
        if not self.lora_rank:
            return []
        return self.family.lora_projections(self.architecture, self.lora_targets)

    def in_compute_type(self, weights: Weights) -> Weights:
        return {
            name: weight.astype(stored_type(name, self.dtype)) for name, weight in weights.items()
        }

    def _abstract(self, shapes: dict[str, Shape], dtype: str) -> dict[str, jax.ShapeDtypeStruct]:
        return {
            name: jax.ShapeDtypeStruct(
                shape,
                jnp.dtype(stored_type(name, dtype)),
                sharding=weight_sharding(name, shape, self.mesh),
            )
            for name, shape in shapes.items()
        }

    def abstract_base(self, dtype: str) -> dict[str, jax.ShapeDtypeStruct]:
        """The shapes and places of the model's own weights."""
        return self._abstract(self.architecture.shapes(), dtype)

    def abstract_trained(self, dtype: str = "float32") -> dict[str, jax.ShapeDtypeStruct]:
        """Those of the weights that training changes: the adapter if there is one, or else all."""
        adapter = self.architecture.adapter_shapes(self.lora_rank, self.adapted)
        return self._abstract(adapter or self.architecture.shapes(), dtype)


@functools.partial(jax.jit, static_argnums=0)
def frozen_copy(spec: ModelSpec, weights: Weights) -> Weights:
    """A copy in the compute type, which outlives the donation of `weights`."""
    copies = jax.tree.map(jnp.copy, spec.in_compute_type(weights))
    return constrain_weights(copies, spec.mesh)


def for_scoring(spec: ModelSpec, weights: Weights) -> Weights:
    """The weights in the compute type, so that no pack casts them again. Others are not copied."""
    to_cast = {name: x for name, x in weights.items() if x.dtype != stored_type(name, spec.dtype)}
    return weights | frozen_copy(spec, to_cast) if to_cast else weights


def _new_weight(architecture: Architecture, name: str, shape: Shape, key: jax.Array) -> jax.Array:
    part = name.rpartition(".")[2]
    if part == "scale":
        # A new model learns to copy sooner from large embeddings, if its logits stay small.
        scale = 1.6 / shape[-1] ** 0.5 if name == "norm.scale" else 1.0
        is_centred = architecture.norm == "zero_centred" and name != "layers.delta_norm.scale"
        return jnp.full(shape, scale - 1 if is_centred else scale, jnp.float32)
    if part in ("bias", "lora_b", "step_bias"):
        return jnp.zeros(shape, jnp.float32)
    if part == "log_rate":  # Heads remember from about one token to about a thousand.
        return jax.random.uniform(key, shape, minval=math.log(1e-3), maxval=0.0)
    deviation = 1 / 3 if name == "embed" else (3 * shape[1]) ** -0.5
    return deviation * jax.random.normal(key, shape)


@functools.partial(jax.jit, static_argnums=0)
def new_weights(spec: ModelSpec, seed: jax.Array) -> Weights:
    """The trained weights at their start: a random model, or an adapter that changes nothing."""
    weights = {}
    for index, (name, like) in enumerate(spec.abstract_trained().items()):
        key = jax.random.fold_in(jax.random.key(seed), index)
        weights[name] = _new_weight(spec.architecture, name, like.shape, key)
    return constrain_weights(weights, spec.mesh)


@functools.partial(jax.jit, static_argnums=0)
def zeros_like_trained(spec: ModelSpec) -> Weights:
    zeros = {name: jnp.zeros(like.shape) for name, like in spec.abstract_trained().items()}
    return constrain_weights(zeros, spec.mesh)


def new_learner(spec: ModelSpec, weights: Weights) -> Learner:
    return Learner(weights, zeros_like_trained(spec), zeros_like_trained(spec), 0)
