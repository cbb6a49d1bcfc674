"""Small random transformers models, which judge ours."""

import copy
import dataclasses

import jax
import numpy as np
import torch
import transformers

from uniopsd.model.families import read_architecture
from uniopsd.model.hub.description import read_model_config
from uniopsd.model.hub.weights import load_weights
from uniopsd.model.packing import Layout, pack_rows
from uniopsd.model.scoring import score_targets
from uniopsd.model.sharding import make_mesh, put
from uniopsd.model.spec import ModelSpec

VOCAB = 96
LAYOUT = Layout(tokens=128, lane_tokens=64, sizes=1, longest=1024)

WINDOW = 8
_YARN = {"rope_type": "yarn", "factor": 4.0, "original_max_position_embeddings": 256}
_LONGROPE = {
    "rope_type": "longrope",
    "rope_theta": 100.0,
    "partial_rotary_factor": 0.75,
    "short_factor": [1.0, 1.5, 2.0],
    "long_factor": [3.0, 5.0, 9.0],
}
# Settings under which a family's differences show in rows of a few dozen tokens. Depths are no
# multiple of the pattern, and sizes that a mistake could confuse are unequal.
TELLING = {
    "gemma3_text": {
        "num_hidden_layers": 5,
        "sliding_window_pattern": 2,
        "sliding_window": WINDOW,
        "head_dim": 16,
        "query_pre_attn_scalar": 6,
        "rope_theta": 500.0,
        "rope_local_base_freq": 20.0,
        "rope_scaling": {"rope_type": "linear", "factor": 8.0},
    },
    "mistral": {"sliding_window": WINDOW},
    "olmo2": {"attention_bias": True},
    "olmo3": {
        "num_hidden_layers": 3,
        "layer_types": ["sliding_attention", "full_attention", "sliding_attention"],
        "sliding_window": WINDOW,
        "max_position_embeddings": 1024,
        "rope_parameters": {
            "full_attention": _YARN | {"rope_theta": 100.0},
            "sliding_attention": {"rope_type": "default", "rope_theta": 30.0},
        },
    },
    "phi3": {
        "sliding_window": WINDOW,
        "rope_parameters": _LONGROPE,
        "max_position_embeddings": 65536,
    },
    "qwen3_5_text": {
        "num_hidden_layers": 5,
        "full_attention_interval": 2,
        "head_dim": 16,
        "linear_num_key_heads": 2,
        "linear_num_value_heads": 4,
        "linear_key_head_dim": 8,
        "linear_value_head_dim": 12,
        "rope_parameters": {
            "rope_type": "default",
            "rope_theta": 100.0,
            "partial_rotary_factor": 0.5,
            "mrope_section": [2, 1, 1],
        },
    },
    "smollm3": {"no_rope_layer_interval": 2, "rope_theta": 100.0},
}
# The multimodal models, each with the smallest vision tower that transformers builds.
_TOWER = {"hidden_size": 8, "intermediate_size": 8, "patch_size": 4}
_WRAPPERS = {
    "gemma3_text": ("gemma3", _TOWER | {"num_hidden_layers": 1, "num_attention_heads": 1}),
    "qwen3_5_text": ("qwen3_5", _TOWER | {"depth": 1, "num_heads": 1, "out_hidden_size": 32}),
}


def small_config(family="qwen2", tied=True, **options):
    sizes = {
        "vocab_size": VOCAB,
        "hidden_size": 32,
        "num_hidden_layers": 2,
        "num_attention_heads": 4,
        "bos_token_id": 0,
        "eos_token_id": 1,
        "pad_token_id": None,
    }
    if family != "gpt2":
        sizes |= {"intermediate_size": 48, "num_key_value_heads": 2}
    settings = copy.deepcopy(sizes | TELLING.get(family, {}) | options)
    return transformers.AutoConfig.for_model(family, tie_word_embeddings=tied, **settings)


def _disturbed(model):
    """Biases start at 0, scales at 1, and states forget at once, all of which hides mistakes."""
    with torch.no_grad():
        for name, parameter in model.named_parameters():
            if name.endswith("A_log"):
                parameter.copy_(torch.linspace(-6, -2, len(parameter)))
            parameter += 0.15 * torch.randn_like(parameter)
    return model.eval()


def random_model(family="qwen2", tied=True, **options):
    torch.manual_seed(0)
    config = small_config(family, tied, **options)
    return _disturbed(transformers.AutoModelForCausalLM.from_config(config))


def random_multimodal_model(family, tied=True, **options):
    """The text model of `family` within the wrapper that it is released in."""
    torch.manual_seed(0)
    model_type, tower = _WRAPPERS[family]
    text = small_config(family, tied, **options).to_dict()
    config = transformers.AutoConfig.for_model(
        model_type, text_config=text, vision_config=tower, tie_word_embeddings=tied
    )
    return _disturbed(transformers.AutoModelForImageTextToText.from_config(config))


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


def for_model(layout, spec):
    """A recurrent layer reads rows that are written out."""
    return (
        dataclasses.replace(layout, with_paths=True)
        if spec.architecture.recurrent_layers
        else layout
    )


_score = jax.jit(score_targets, static_argnums=0)


def our_logprobs(spec, weights, prompts, responses, layout=LAYOUT, temperature=1.0):
    scores = {}
    layout = for_model(layout, spec)
    for batch in pack_rows(prompts, responses, layout, spec.replicas):
        values = np.asarray(_score(spec, weights, put(batch.pack, spec.mesh), temperature)[0])
        scores |= {place.row: values[place.lane, place.targets] for place in batch.places}
    return [scores[row] for row in range(len(prompts))]
