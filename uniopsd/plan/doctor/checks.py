"""Whether the devices compute and store correctly, judged on a small random model."""

import dataclasses
import uuid
from typing import Any, NamedTuple

import jax
import numpy as np

from uniopsd.cluster import hosts
from uniopsd.cluster.kernel_choice import TOLERANCE, kernel_errors
from uniopsd.config import Config, freeze
from uniopsd.learn.losses import imitation_loss
from uniopsd.learn.optimiser import mean_gradient
from uniopsd.learn.scores import Scorer
from uniopsd.model.hub.source import model_folder
from uniopsd.model.sharding import fetch, one_device, weight_sharding
from uniopsd.model.spec import ModelSpec, new_weights
from uniopsd.records import Example, Ids, Weights
from uniopsd.rollout.policy import Policy, open_policy
from uniopsd.rollout.request import Request
from uniopsd.rollout.sampler import complete, new_sampler
from uniopsd.store.arrays import ArrayStore

Finding = tuple[bool | None, str]  # None where the check does not apply

_LOGPROB_TOLERANCE = {"float32": 1e-3, "bfloat16": 0.15}
_SMALL = {
    **{"rollout.max_prompt_tokens": 240, "rollout.max_response_tokens": 16},
    **{"teacher.max_prefix_tokens": 8, "batch.tokens": 512, "batch.sizes": 1},
}


class RandomModel(NamedTuple):
    policy: Policy
    weights: Weights

    def rows(self, count: int, tokens: int, shared: int = 0) -> list[Ids]:
        ids = np.random.RandomState(0).randint(self.policy.spec.real_tokens, size=(count, tokens))
        ids[:, :shared] = ids[0, :shared]
        return list(ids.astype(np.int32))

    def sample(self, prompts: list[Ids], tokens: int) -> list[Request]:
        requests = [Request(prompt, [i], tokens) for i, prompt in enumerate(prompts)]
        complete(new_sampler(self.policy, self.weights, len(requests), 1.0), requests)
        return requests

    def gradient(self, rows: list[Ids], targets: int) -> Weights:
        examples = [Example(row[:-targets], row[-targets:]) for row in rows]
        spec, layout = self.policy.spec, self.policy.layout
        return mean_gradient(spec, layout, imitation_loss, self.weights, {}, examples)[0]


def random_model(config: Config, spec: ModelSpec, **sizes: Any) -> RandomModel:
    """The spec's model with other sizes, the packaged tokenizer, and responses that never end."""
    architecture = dataclasses.replace(spec.architecture, **sizes)
    spec = dataclasses.replace(spec, architecture=architecture, lora_rank=0)
    plain = {"model.template_options": "{}", "rollout.system_prompt": "", "rollout.stop": ""}
    folder = model_folder("builtin:household", weights=False)
    policy = open_policy(freeze(config, plain), spec, folder, template_file="")
    policy.chat.end_tokens = ()
    return RandomModel(policy, new_weights(policy.spec, np.uint32(0)))


def small_model(config: Config, spec: ModelSpec) -> RandomModel:
    sizes = {"layers": 2, "vocab": 1024, "width": 256, "mlp_width": 512}
    return random_model(freeze(config, _SMALL), spec, **sizes)


def kernel(spec: ModelSpec) -> Finding:
    errors, limit = kernel_errors(spec), TOLERANCE[spec.dtype]
    found = ", ".join(f"{name} {error:.1e}" for name, error in errors.items())
    passed = all(error <= limit for error in errors.values())
    return passed, f"{spec.attention} against plain float32: {found} (limit {limit:g})"


def sampler(model: RandomModel) -> Finding:
    spec, prompts = model.policy.spec, model.rows(6, 200, shared=60)
    requests = model.sample([x[: 200 - 25 * i] for i, x in enumerate(prompts)], 16)
    # Every host scores the first one's responses, since they score together.
    tokens, sampled = hosts.on_leader(
        lambda: ([x.tokens for x in requests], [x.logprobs for x in requests])
    )
    scored = Scorer(spec, model.policy.layout, 1.0).logprobs(
        model.weights, [x.prompt_ids for x in requests], [*np.array(tokens, np.int32)]
    )
    error, limit = np.abs(np.subtract(sampled, scored)).max(), _LOGPROB_TOLERANCE[spec.dtype]
    return bool(
        error <= limit
    ), f"log-probabilities against the scorer's: {error:.1e} (limit {limit:g})"


def sharding(model: RandomModel) -> Finding:
    spec = model.policy.spec
    if spec.mesh.size == 1:
        return None, "there is one device"
    alone, rows = dataclasses.replace(spec, mesh=one_device(spec.mesh)), model.rows(33, 200, 60)
    weights = {
        name: jax.device_put(x, weight_sharding(name, x.shape, alone.mesh))
        for name, x in fetch(model.weights, spec.mesh).items()
    }
    whole = RandomModel(dataclasses.replace(model.policy, spec=alone), weights)
    found, wanted = (
        np.concatenate(
            [x.ravel() for x in fetch(m.gradient(rows, 16), m.policy.spec.mesh).values()]
        )
        for m in (model, whole)
    )
    error, limit = np.linalg.norm(found - wanted) / np.linalg.norm(wanted), TOLERANCE[spec.dtype]
    return bool(error <= limit), f"gradient against one device's: {error:.1e} (limit {limit:g})"


def checkpoint(model: RandomModel, place: str) -> Finding:
    """Restoring compares checksums."""
    name = hosts.on_leader(lambda: f".doctor-{uuid.uuid4().hex[:8]}")
    arrays = ArrayStore(f"{place.rstrip('/')}/{name}")
    try:
        arrays.check_shared()
        for step in (1, 2):
            arrays.save(step, {"weights": model.weights}, {})
        hosts.on_leader(lambda: arrays.keep_only([2]))
        arrays.restore(2, "weights", model.policy.spec)
        left = hosts.on_leader(arrays.steps)
    finally:
        hosts.on_leader(arrays.remove_all)
    return left == [2], f"written, read and pruned in {place}"
