"""The trainer's own jitted functions with arguments of their largest shapes, and no data."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import NamedSharding

from uniopsd.config import Config
from uniopsd.credit import assign_credit, initial_controller, make_rows
from uniopsd.learn import optimiser, teachers
from uniopsd.learn.losses import PolicyLoss, Targets, Weighted
from uniopsd.learn.methods import Method
from uniopsd.learn.minibatches import optional_targets
from uniopsd.learn.scores import score_pack
from uniopsd.model.kv_cache import PACKED, abstract_cache, recall, store_prompts
from uniopsd.model.packing import Pack, batch_layout
from uniopsd.model.sharding import LANES, weight_sharding
from uniopsd.model.spec import ModelSpec
from uniopsd.rollout import decoding
from uniopsd.rollout.chat import Limits
from uniopsd.rollout.sampler import slots_for

_FLOAT, _INT = np.float32(1), np.int32(1)
_END_TOKENS = (0, 1)  # Their ids change no buffer, so no tokenizer is needed.


def device_bytes(tree: Any) -> int:
    """What one device holds of abstract arrays."""
    placed = (x for x in jax.tree.leaves(tree) if isinstance(x, jax.ShapeDtypeStruct))
    return sum(math.prod(x.sharding.shard_shape(x.shape)) * x.dtype.itemsize for x in placed)


class Program(NamedTuple):
    phase: str
    function: Any
    arguments: tuple[Any, ...]
    resident: dict[str, Any]  # by name, all that lives meanwhile, be it an argument or not

    @property
    def resident_bytes(self) -> dict[str, int]:
        return {name: device_bytes(tree) for name, tree in self.resident.items() if tree}


@dataclasses.dataclass(frozen=True)
class Shapes:
    """A run's arrays, with their places on the mesh."""

    config: Config
    method: Method
    spec: ModelSpec
    limits: Limits

    @property
    def taught(self) -> bool:
        return self.method.teacher is not teachers.untaught

    @property
    def pack_tokens(self) -> int:
        return self.config.batch.tokens or self.spec.tuning.tokens

    @property
    def burst(self) -> int:
        return self.config.rollout.burst or self.spec.tuning.burst

    @property
    def slots(self) -> int:
        """Per replica, in a rollout or an evaluation, whichever plays more episodes at once."""
        rollout, evaluation = self.config.rollout, self.config.eval
        evaluated = evaluation.episodes or rollout.slots * self.spec.replicas
        requests = max(rollout.tasks * rollout.group_size, evaluated * bool(evaluation.every))
        return slots_for(rollout.slots, requests, self.spec.replicas)

    def cache(self, tokens: int = 0) -> Any:
        """For rows of so many tokens, or else for the longest."""
        most = self.limits.prompt + self.limits.response
        return abstract_cache(self.spec, self.slots, min(tokens or most, most), most)

    def lanes(self, *shape: int, dtype: Any = np.int32) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, dtype, sharding=NamedSharding(self.spec.mesh, LANES))

    def pack(self, longest_row: int) -> Pack:
        """The largest that such rows can fill. A row's last token is no input."""
        layout = batch_layout(self.config, self.spec, sum(self.limits))
        largest = {layout.shapes(length)[-1] for length in range(1, longest_row)}
        lanes, width = max(largest, key=lambda shape: (math.prod(shape), shape[1]))
        array = functools.partial(self.lanes, lanes * self.spec.replicas)
        pack = Pack._make([*[array(width)] * 6, None])
        return pack._replace(paths=array(layout.path_width(width)))

    @functools.cached_property
    def state(self) -> dict[str, Any]:
        """What lives from one update to the next."""
        spec, trained = self.spec, self.spec.abstract_trained()
        return {
            "weights": trained,
            "moments": (trained, trained),
            "reference": spec.abstract_base(spec.dtype),
            "stale teacher": spec.abstract_trained(spec.dtype) if self.method.stale_teacher else {},
        }

    @property
    def state_after_rollout(self) -> dict[str, Any]:
        """A refreshed teacher lives beside the old one until the update is whole."""
        return self.state | {"stale teacher": [*self.state["stale teacher"].values()] * 2}

    @property
    def base(self) -> dict[str, Any]:
        return self.state["reference"] if self.spec.lora_rank else {}

    @property
    def policy(self) -> dict[str, Any]:
        return self.base | self.state["weights"]

    @property
    def snapshot(self) -> dict[str, Any]:
        def placed(name: str, x: Any) -> Any:
            sharding = weight_sharding(name, x.shape, self.spec.mesh, gathered=True)
            return jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding)

        snapshot = decoding.take_snapshot.eval_shape(self.spec.for_sampling, self.policy)
        return {k: jax.tree.map(functools.partial(placed, k), x) for k, x in snapshot.items()}


def _sampling(shapes: Shapes) -> dict[str, Program]:
    spec, snapshot, cache = shapes.spec.for_sampling, shapes.snapshot, shapes.cache()
    resident = shapes.state | {"snapshot": snapshot, "KV cache": cache}
    pack = shapes.pack(shapes.limits.prompt)
    per_token = shapes.lanes(spec.replicas, pack.tokens.size // spec.replicas)
    packed = tuple(
        jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=NamedSharding(spec.mesh, PACKED))
        for x in recall.eval_shape(spec, cache, per_token, per_token)
    )
    admitting = resident | {"prompts": packed}
    per_slot = functools.partial(shapes.lanes, spec.replicas, shapes.slots)
    prompts = spec, snapshot, packed, pack, per_token
    stored = spec, cache, packed, per_slot(), per_slot(cache.capacity)
    progress = decoding.Progress._make([*[per_slot()] * 5, per_slot(2, dtype=np.uint32)])
    burst = spec, shapes.burst, _END_TOKENS, (0, 1.0), snapshot, cache, progress, _FLOAT
    return {
        "snapshot": Program("rollout", decoding.take_snapshot, (spec, shapes.policy), shapes.state),
        "prefill": Program("rollout", decoding.prefill, prompts, admitting),
        "store": Program("rollout", store_prompts, stored, admitting),
        "decode": Program("rollout", decoding.decode, burst, resident),
    }


def _scoring(shapes: Shapes) -> dict[str, Program]:
    def score(weights: Any, longest_row: int) -> Program:
        arguments = shapes.spec, weights, shapes.pack(longest_row), _FLOAT
        return Program("score", score_pack, arguments, shapes.state_after_rollout)

    row = shapes.limits.prompt + shapes.limits.response
    programs = {"policy": score(shapes.policy, row + shapes.limits.prefix * shapes.taught)}
    if shapes.config.loss.kl:
        programs["reference"] = score(shapes.state["reference"], row)
    return programs


def _credit(shapes: Shapes) -> Program:
    config = shapes.config
    most = config.rollout.tasks * config.rollout.group_size * config.env.max_turns
    most += -most % shapes.spec.replicas
    more: Any = {x: [{"logprobs": [0], "states": (0, 1)}.get(x, 0)] for x in shapes.method.reads}
    one = make_rows([0], [0], [0], [0], [[0]], shape=(1, shapes.limits.response), **more)
    rows = jax.tree.map(lambda x: shapes.lanes(most, *x.shape[1:], dtype=x.dtype), one)
    arguments = rows, initial_controller(), _INT, shapes.method.advantage, config.credit
    return Program("credit", assign_credit, arguments, shapes.state_after_rollout)


def _learning(shapes: Shapes) -> dict[str, Program]:
    config, spec, method = shapes.config, shapes.spec, shapes.method
    loss = PolicyLoss(config.loss, method.auxiliary, method.policy_weight)
    trained, pack = shapes.state["weights"], shapes.pack(sum(shapes.limits[:2]))
    per_target = shapes.lanes(*pack.targets.shape, dtype=np.float32)
    more: Any = dict.fromkeys(optional_targets(config.loss), per_target)
    targets = Weighted(Targets._make([per_target] * len(Targets._fields)), **more)
    gradient = spec, loss, trained, trained, shapes.base, pack, targets, _FLOAT, _FLOAT
    step = spec, config.optim, (trained,) * 3, trained, _FLOAT, _INT, _FLOAT
    resident = shapes.state_after_rollout | {"gradient": trained}
    return {
        "gradient": Program("learn", optimiser.add_gradient, gradient, resident),
        "adamw": Program("learn", optimiser.adamw, step, resident),
    }


def programs(shapes: Shapes) -> dict[str, Program]:
    """In the order of an update."""
    return _sampling(shapes) | _scoring(shapes) | {"credit": _credit(shapes)} | _learning(shapes)
