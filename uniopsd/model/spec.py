"""Everything about a model but its weights: the static argument of every jitted step."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding

from uniopsd.model.architecture import Architecture
from uniopsd.model.backend import Backend
from uniopsd.model.kernels import KERNELS, Kernel
from uniopsd.model.kinds.kind import Declared
from uniopsd.model.sharding import FSDP, weight_sharding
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
        return sum(math.prod(weight.shape) for weight in self.trained.values())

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

    @property
    def trained(self) -> Declared:
        """The weights that training changes: the adapter if there is one, or else all."""
        return self.architecture.adapter(self.lora_rank, self.adapted) or self.architecture.weights

    def sharding(self, name: str, shape: Sequence[int], gathered: bool = False) -> NamedSharding:
        """Where a weight lives. `gathered` is the layout for decoding: whole on every replica."""
        return weight_sharding(self.architecture.declared(name).axes, shape, self.mesh, gathered)

    def placed(self, weights: Weights, gathered: bool = False) -> Weights:
        """Within a jitted step: the weights, held to their places."""
        return {
            name: jax.lax.with_sharding_constraint(x, self.sharding(name, x.shape, gathered))
            for name, x in weights.items()
        }

    def in_compute_type(self, weights: Weights) -> Weights:
        stored_type = self.architecture.stored_type
        return {name: x.astype(stored_type(name, self.dtype)) for name, x in weights.items()}

    def _abstract(self, weights: Declared, dtype: str) -> dict[str, jax.ShapeDtypeStruct]:
        return {
            name: jax.ShapeDtypeStruct(
                weight.shape,
                jnp.dtype(self.architecture.stored_type(name, dtype)),
                sharding=self.sharding(name, weight.shape),
            )
            for name, weight in weights.items()
        }

    def abstract_base(self, dtype: str) -> dict[str, jax.ShapeDtypeStruct]:
        """The shapes and places of the model's own weights."""
        return self._abstract(self.architecture.weights, dtype)

    def abstract_trained(self, dtype: str = "float32") -> dict[str, jax.ShapeDtypeStruct]:
        return self._abstract(self.trained, dtype)


@functools.partial(jax.jit, static_argnums=0)
def frozen_copy(spec: ModelSpec, weights: Weights) -> Weights:
    """A copy in the compute type, which outlives the donation of `weights`."""
    copies = jax.tree.map(jnp.copy, spec.in_compute_type(weights))
    return spec.placed(copies)


def for_scoring(spec: ModelSpec, weights: Weights) -> Weights:
    """The weights in the compute type, so that no pack casts them again. Others are not copied."""
    stored_type = spec.architecture.stored_type
    to_cast = {name: x for name, x in weights.items() if x.dtype != stored_type(name, spec.dtype)}
    return weights | frozen_copy(spec, to_cast) if to_cast else weights


@functools.partial(jax.jit, static_argnums=0)
def new_weights(spec: ModelSpec, seed: jax.Array) -> Weights:
    """The trained weights at their start: a random model, or an adapter that changes nothing."""
    weights = {}
    for index, (name, weight) in enumerate(spec.trained.items()):
        key = jax.random.fold_in(jax.random.key(seed), index)
        weights[name] = weight.start(key, weight.shape)
    return spec.placed(weights)


@functools.partial(jax.jit, static_argnums=0)
def zeros_like_trained(spec: ModelSpec) -> Weights:
    zeros = {name: jnp.zeros(like.shape) for name, like in spec.abstract_trained().items()}
    return spec.placed(zeros)


def new_learner(spec: ModelSpec, weights: Weights) -> Learner:
    return Learner(weights, zeros_like_trained(spec), zeros_like_trained(spec), 0)
