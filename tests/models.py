"""Small random transformers models, which judge ours."""

import jax
import numpy as np
import torch
import transformers

from uniopsd.model.architecture import read_architecture
from uniopsd.model.hub.description import read_model_config
from uniopsd.model.hub.weights import load_weights
from uniopsd.model.packing import Layout, pack_rows
from uniopsd.model.scoring import score_targets
from uniopsd.model.sharding import make_mesh, put
from uniopsd.model.spec import ModelSpec

VOCAB = 96
LAYOUT = Layout(tokens=128, lane_tokens=64, sizes=1, longest=1024)


def random_model(family="qwen2", tied=True, **options):
    torch.manual_seed(0)
    sizes = {
        "vocab_size": VOCAB,
        "hidden_size": 32,
        "num_hidden_layers": 2,
        "num_attention_heads": 4,
    }
    if family != "gpt2":
        sizes |= {"intermediate_size": 48, "num_key_value_heads": 2}
    config = transformers.AutoConfig.for_model(
        family, tie_word_embeddings=tied, bos_token_id=0, eos_token_id=1, **sizes | options
    )
    model = transformers.AutoModelForCausalLM.from_config(config).eval()
    with torch.no_grad():  # Biases start at 0 and scales at 1, which would hide mistakes.
        for parameter in model.parameters():
            parameter += 0.15 * torch.randn_like(parameter)
    return model


def load(folder, mesh=None, **options):
    """Our (spec, weights) for a Hugging Face folder."""
    architecture = read_architecture(read_model_config(str(folder)))
    options = {"real_tokens": architecture.vocab} | options
    spec = ModelSpec(architecture, mesh or make_mesh(1, 1), **options)
    return spec, load_weights(folder, spec)


def random_rows(count, longest=20, seed=0):
    """(prompts, responses) that share prefixes, and sometimes all their tokens."""
    rng = np.random.default_rng(seed)
    stems = [rng.integers(2, VOCAB - 8, longest) for _ in range(3)]
    prompts, responses = [], []
    for _ in range(count):
        stem = stems[rng.integers(3)][: rng.integers(1, longest)]
        prompts.append(np.concatenate([stem, rng.integers(2, 5, rng.integers(3))]).astype(np.int32))
        responses.append(rng.integers(2, VOCAB - 8, rng.integers(1, 7)).astype(np.int32))
    return [*prompts, prompts[0]], [*responses, responses[0]]


def torch_distribution(model, prompt, response, temperature=1.0, real_tokens=None):
    """Log-probabilities of the whole vocabulary at each response position."""
    ids = torch.tensor([[*prompt, *response]], dtype=torch.long)
    logits = model(ids).logits[0, len(prompt) - 1 : -1, :real_tokens]
    return torch.log_softmax(logits / temperature, -1)


def torch_logprobs(model, prompt, response, **options):
    distribution = torch_distribution(model, prompt, response, **options)
    return distribution[range(len(response)), list(map(int, response))]


_score = jax.jit(score_targets, static_argnums=0)


def our_logprobs(spec, weights, prompts, responses, layout=LAYOUT, temperature=1.0):
    scores = {}
    for batch in pack_rows(prompts, responses, layout, spec.replicas):
        values = np.asarray(_score(spec, weights, put(batch.pack, spec.mesh), temperature)[0])
        scores |= {place.row: values[place.lane, place.targets] for place in batch.places}
    return [scores[row] for row in range(len(prompts))]
