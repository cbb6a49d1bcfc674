"""The files that make an exported model behave in transformers and vLLM as it did in its run."""

import json
from pathlib import Path
from typing import Any

from uniopsd.config import Config
from uniopsd.model.architecture import Architecture
from uniopsd.model.hub import description
from uniopsd.store.checkpoints import SavedRun

_LLAMA3_KEYS = "factor", "low_freq_factor", "high_freq_factor", "original_max_position_embeddings"


def model_config(config: dict[str, Any], architecture: Architecture, dtype: str) -> dict[str, Any]:
    """In the spellings of transformers 4 and 5. Each ignores the other's, without a word."""
    config = config | {
        "dtype": dtype,
        "torch_dtype": dtype,
        "tie_word_embeddings": architecture.tied,
    }
    if architecture.family == "gpt2":
        return config
    scaling: dict[str, Any] = dict(zip(_LLAMA3_KEYS, architecture.rope_scaling, strict=False))
    if scaling:
        scaling |= {"rope_type": "llama3", _LLAMA3_KEYS[3]: int(scaling[_LLAMA3_KEYS[3]])}
    theta = {"rope_theta": architecture.rope_theta}
    both = {"rope_parameters": {"rope_type": "default"} | scaling | theta, **theta}
    # transformers 5 lets this replace `rope_parameters`, so it must hold the base too.
    config.pop("rope_scaling", None)
    return config | both | ({"rope_scaling": scaling | theta} if scaling else {})


def generation_config(run: SavedRun, tokenizer: Any, architecture: Architecture) -> dict[str, Any]:
    """The sampling that the run was evaluated with, and nothing of the source's."""
    settings, ends = run.config.eval, description.end_tokens(run.folder.model, tokenizer)
    sampling = {
        "temperature": settings.temperature,
        "top_k": settings.top_k,
        "top_p": settings.top_p,
    }
    found = {
        "do_sample": settings.temperature > 0,
        **(sampling if settings.temperature else {"temperature": 0.0}),
        "repetition_penalty": 1.0,
        "max_new_tokens": run.config.rollout.max_response_tokens,
        "bos_token_id": tokenizer.bos_token_id,
        "eos_token_id": list(ends) or None,
        "pad_token_id": tokenizer.pad_token_id,
        "suppress_tokens": list(range(len(tokenizer), architecture.vocab)) or None,
    }
    return {key: value for key, value in found.items() if value is not None}


def _literal(value: Any) -> str:
    """In Jinja, whose strings are Python's."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r}: {_literal(x)}" for key, x in value.items()) + " }"
    return f"[{', '.join(map(_literal, value))}]" if isinstance(value, list) else repr(value)


def chat_template(config: Config, tokenizer: Any) -> str:
    """The run's template, with its options and its system prompt as the defaults."""
    source = tokenizer.chat_template and tokenizer.get_chat_template()
    start = tokenizer.decode(description.start_tokens(tokenizer))
    lines = [
        f"set {name} = {name} if {name} is defined and {name} is not none else {_literal(value)}"
        for name, value in json.loads(config.model.template_options).items()
        if name.isidentifier()
    ]
    if text := config.rollout.system_prompt:
        system = _literal([{"role": "system", "content": text}])
        lines.append(
            f"set messages = ([] if messages[0]['role'] == 'system' else {system}) + messages"
        )
    template = description.with_fixed_date(source or start + description.PLAIN_TEMPLATE)
    return description.with_statements(template, "".join(f"{{% {x} %}}" for x in lines))


def model_card(run: SavedRun, base: str, adapter: bool) -> str:
    config, provenance = run.config, run.folder.provenance()
    line = next((x for x in run.folder.metrics() if x["update"] == run.step), {})
    score = "not evaluated at this step"
    if "eval/success" in line:
        score = f"{line['eval/success']:.1%} success in {line['eval/episodes']:g} episodes"
        score += f" of `{config.eval.split}`"
    facts = {
        "Base": base + "".join(f", {key} {x}" for key, x in provenance.get("model", {}).items()),
        "Warm start": "imitation" * config.imitate.first,
        "Method": config.method,
        "Benchmark": config.env.id,
        "Step": str(run.step),
        "Score": score,
        "Sampled": "among each turn's admissible actions alone" * config.rollout.constrain,
        "Stop strings": config.rollout.stop and f"`{config.rollout.stop!r}`",
    }
    on_hub = base.count("/") == 1 and not Path(base).is_absolute()
    header = f"library_name: {'peft' if adapter else 'transformers'}\ntags: [uniopsd]\n"
    header += f"base_model: {base}\n" * on_hub
    rows = "".join(f"- **{name}:** {value}\n" for name, value in facts.items() if value)
    return f"---\n{header}---\n\n# An agent trained with the UniOPSD codebase\n\n{rows}"
