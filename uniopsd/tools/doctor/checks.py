"""Whether the devices compute and store correctly, judged on a small random model."""

import dataclasses
import re
import uuid
from typing import Any, NamedTuple

import jax
import numpy as np

from uniopsd.cluster import cuda, hosts
from uniopsd.cluster.kernel_check import TOLERANCE
from uniopsd.cluster.kernel_choice import CHECKS
from uniopsd.config import Config
from uniopsd.learn.losses import imitation_loss
from uniopsd.learn.optimiser import mean_gradient
from uniopsd.learn.scores import Scorer
from uniopsd.model.architecture import Architecture
from uniopsd.model.hub.source import model_folder
from uniopsd.model.sharding import fetch, one_device
from uniopsd.model.spec import ModelSpec, new_weights
from uniopsd.records import Example, Ids, Weights
from uniopsd.sampling.engine import SamplingParams
from uniopsd.sampling.policy_spec import PolicySpec, open_policy
from uniopsd.sampling.scheduler import complete, new_scheduler
from uniopsd.sampling.sequence import TokenSequence
from uniopsd.settings import freeze
from uniopsd.store.arrays import ArrayStore

Finding = tuple[bool | None, str]  # Whether it passed (None if it does not apply), and a detail.

_LOGPROB_TOLERANCE = {"float32": 1e-3, "bfloat16": 0.15}
_SMALL = {
    "rollout.max_prompt_tokens": 240,
    "rollout.max_response_tokens": 16,
    "teacher.max_prefix_tokens": 8,
    "batch.tokens": 512,
    "batch.sizes": 1,
}


class RandomModel(NamedTuple):
    """A model with random weights, and the made-up work that the checks give it."""

    policy: PolicySpec
    weights: Weights

    def rows(self, count: int, tokens: int, shared: int = 0) -> list[Ids]:
        """Rows of random tokens, whose first `shared` tokens are alike."""
        ids = np.random.RandomState(0).randint(self.policy.spec.real_tokens, size=(count, tokens))
        ids[:, :shared] = ids[0, :shared]
        return list(ids.astype(np.int32))

    def sample(self, prompts: list[Ids], tokens: int) -> list[TokenSequence]:
        requests = [TokenSequence(prompt, [i], tokens) for i, prompt in enumerate(prompts)]
        scheduler = new_scheduler(self.policy, self.weights, len(requests), SamplingParams(1.0))
        complete(scheduler, requests)
        return requests

    def gradient(self, rows: list[Ids], targets: int) -> Weights:
        """The gradient of the loss of imitating each row's last `targets` tokens."""
        examples = [Example(row[:-targets], row[-targets:]) for row in rows]
        spec, layout = self.policy.spec, self.policy.layout
        return mean_gradient(spec, layout, imitation_loss, self.weights, {}, examples)[0]


def few_layers(architecture: Architecture) -> int:
    """Enough to have every kind of layer, and a layer that follows another."""
    kinds = architecture.kinds
    return max(2, *(kinds.index(kind) + 1 for kind in kinds))


def random_model(config: Config, spec: ModelSpec, **sizes: Any) -> RandomModel:
    """A few of the spec's layers in other sizes, with the packaged tokenizer and no end token."""
    sizes = {"layers": few_layers(spec.architecture)} | sizes
    architecture = dataclasses.replace(spec.architecture, **sizes)
    spec = dataclasses.replace(spec, architecture=architecture, lora_rank=0)
    plain = {"model.template_options": "{}", "rollout.system_prompt": "", "rollout.stop": ""}
    folder = model_folder("builtin:household", weights=False)
    policy = open_policy(freeze(config, plain), spec, folder, template_file="")
    policy.chat.end_tokens = ()
    return RandomModel(policy, new_weights(policy.spec, np.uint32(0)))


def small_model(config: Config, spec: ModelSpec) -> RandomModel:
    sizes = {"vocab": 1024, "width": 256, "mlp_width": 512}
    return random_model(freeze(config, _SMALL), spec, **sizes)


def cuda_libraries() -> Finding:
    """Whether NVIDIA's libraries are all for one version of CUDA."""
    installed = cuda.installed_libraries()
    conflict = cuda.library_conflict(installed)
    if conflict:
        return False, conflict
    if not installed:
        return None, "they are the system's, not pip's"
    shown = [name for name in sorted(installed) if re.search("cudnn|cublas|nccl|nvrtc", name)]
    return True, ", ".join(f"{name} {installed[name]}" for name in shown)


def kernel(spec: ModelSpec, key: str) -> Finding:
    """Whether the kernel that `model.KEY` chose agrees with plain attention."""
    errors = CHECKS[key](spec)
    limit = TOLERANCE[spec.dtype]
    found = ", ".join(f"{name} {error:.1e}" for name, error in errors.items())
    passed = all(error <= limit for error in errors.values())
    return passed, f"{getattr(spec, key)} against plain float32: {found} (limit {limit:g})"


def sampler(model: RandomModel) -> Finding:
    """Whether the sampler's log-probabilities agree with those that training computes."""
    spec = model.policy.spec
    rows = model.rows(6, 200, shared=60)
    prompts = [row[: 200 - 25 * index] for index, row in enumerate(rows)]
    sequences = model.sample(prompts, 16)
    # Every host scores the first one's responses, since they score together.
    responses = hosts.on_leader(lambda: [sequence.tokens for sequence in sequences])
    sampled = hosts.on_leader(lambda: [sequence.logprobs for sequence in sequences])
    scorer = Scorer(spec, model.policy.layout, 1.0)
    scored = scorer.logprobs(model.weights, prompts, list(np.array(responses, np.int32)))
    error = float(np.abs(np.subtract(sampled, scored)).max())
    limit = _LOGPROB_TOLERANCE[spec.dtype]
    return error <= limit, f"log-probabilities against the scorer's: {error:.1e} (limit {limit:g})"


def _flat_gradient(model: RandomModel, rows: list[Ids]) -> np.ndarray:
    gradient = fetch(model.gradient(rows, 16), model.policy.spec.mesh)
    return np.concatenate([array.ravel() for array in gradient.values()])


def sharding(model: RandomModel) -> Finding:
    """Whether the gradient on the mesh agrees with that on one device."""
    spec = model.policy.spec
    if spec.mesh.size == 1:
        return None, "there is one device"
    small_spec = dataclasses.replace(spec, mesh=one_device(spec.mesh))
    weights = {
        name: jax.device_put(array, small_spec.sharding(name, array.shape))
        for name, array in fetch(model.weights, spec.mesh).items()
    }
    on_one_device = RandomModel(dataclasses.replace(model.policy, spec=small_spec), weights)
    rows = model.rows(33, 200, shared=60)
    found = _flat_gradient(model, rows)
    wanted = _flat_gradient(on_one_device, rows)
    error = float(np.linalg.norm(found - wanted) / np.linalg.norm(wanted))
    limit = TOLERANCE[spec.dtype]
    return error <= limit, f"gradient against one device's: {error:.1e} (limit {limit:g})"


def checkpoint(model: RandomModel, place: str) -> Finding:
    """Whether checkpoints can be written, read and removed. Reading compares their checksums."""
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
