"""Our log-probabilities in bfloat16 against transformers' float32, beside its own bfloat16's."""

import importlib.util
from pathlib import Path
from typing import Any

import numpy as np

import uniopsd
from benchmarks.gpu.job import Findings, Job, verdict
from benchmarks.gpu.models import PAPERS_MODEL, write_tokenizer
from uniopsd.cluster.devices import start_jax
from uniopsd.cluster.placement import checked_spec
from uniopsd.learn.scores import Scorer
from uniopsd.model.hub.description import read_model_config
from uniopsd.model.hub.weights import load_weights
from uniopsd.sampling.policy_spec import open_policy
from uniopsd.tools.doctor.checks import RandomModel

_VOCAB = 4096
_NOISE = 1.25  # Our mean error may be so many times transformers', as both are means of samples.
_GEMMA_3_1B = {
    **{"model_type": "gemma3_text", "hidden_size": 1152, "intermediate_size": 6912},
    **{"num_attention_heads": 4, "num_key_value_heads": 1, "head_dim": 256},
    **{"query_pre_attn_scalar": 256, "sliding_window": 512},
}
_TINY = {"hidden_size": 128, "intermediate_size": 128}


def _families(tiny: bool) -> dict[str, dict[str, Any]]:
    """Each has the fewest layers that show all of its kinds."""
    families = {
        "Qwen2.5": read_model_config(PAPERS_MODEL).data | {"num_hidden_layers": 2},
        "Qwen3.5": read_model_config("Qwen/Qwen3.5-0.8B").data | {"num_hidden_layers": 4},
        "Gemma 3": _GEMMA_3_1B | {"num_hidden_layers": 6},
    }
    tokens = {"vocab_size": _VOCAB, "eos_token_id": 0, "bos_token_id": None, "pad_token_id": None}
    return {name: sizes | tokens | (_TINY if tiny else {}) for name, sizes in families.items()}


def _errors(job: Job, sizes: dict[str, Any]) -> dict[str, Any]:
    import torch
    import transformers

    torch.manual_seed(0)
    judge = transformers.AutoModelForCausalLM.from_config(
        transformers.AutoConfig.for_model(**sizes)
    )
    folder = Path(job.scratch, sizes["model_type"])
    judge.eval().save_pretrained(folder)
    write_tokenizer(folder, _VOCAB)

    # A prompt is longer than Gemma's window.
    prompt_tokens, response_tokens = (140, 32) if job.tiny else (600, 128)
    limits = {"rollout.max_prompt_tokens": prompt_tokens, "batch.tokens": 1024, "batch.sizes": 1}
    limits |= {"rollout.max_response_tokens": response_tokens, "model.name": str(folder)}
    config = uniopsd.load_config("alfworld_3b", job.on_top_of(limits))
    spec = checked_spec(config, str(folder), start_jax(config), training=False)
    policy = open_policy(config, spec, folder, template_file="")
    policy.chat.end_tokens = ()
    model = RandomModel(policy, load_weights(folder, policy.spec))
    prompts = model.rows(4, prompt_tokens, shared=60)
    sampled = model.sample(prompts, response_tokens)
    responses = np.array([sequence.tokens for sequence in sampled], np.int32)
    scored = Scorer(policy.spec, policy.layout, 1.0).logprobs(model.weights, prompts, [*responses])

    @torch.no_grad()
    def logprobs_of(judge: Any) -> np.ndarray:
        ids = torch.tensor(np.concatenate([prompts, responses], 1), dtype=torch.long)
        table = judge(ids).logits[:, prompt_tokens - 1 : -1].float().log_softmax(-1)
        return table.gather(-1, ids[:, prompt_tokens:, None])[..., 0].numpy()

    exact = logprobs_of(judge.float())
    rounded = transformers.AutoModelForCausalLM.from_pretrained(folder, dtype=torch.bfloat16)
    found = {
        "scorer": scored,
        "sampler": [sequence.logprobs for sequence in sampled],
        "transformers": logprobs_of(rounded),
    }
    errors = {name: float(np.abs(values - exact).mean()) for name, values in found.items()}
    return errors | {"kernel": spec.attention}


def parity(job: Job) -> Findings:
    if not importlib.util.find_spec("torch"):
        yield {"status": "skipped", "reason": "It needs PyTorch, whose CPU build will do."}
        return
    for name, sizes in _families(job.tiny).items():
        errors = _errors(job, sizes)
        ours = max(errors["scorer"], errors["sampler"])
        yield {name: errors} | verdict(ours <= _NOISE * errors["transformers"])
