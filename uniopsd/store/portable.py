"""The files that make an exported model behave in transformers and vLLM as it did in its run."""

import re
from typing import Any

from uniopsd.config import EvalConfig
from uniopsd.console.markdown import markdown_text
from uniopsd.store.checkpoints import SavedRun
from uniopsd.store.outcomes import metric_key
from uniopsd.text import jinja
from uniopsd.text.chat import Chat
from uniopsd.text.template import start_tokens


def generation_config(settings: EvalConfig, chat: Chat, vocab: int) -> dict[str, Any]:
    """The sampling that the run was evaluated with, and nothing of the source's.

    It has no `max_new_tokens`, which vLLM would take as a cap on every request.
    """
    tokenizer = chat.tokenizer
    sampling: dict[str, Any] = {"do_sample": False, "temperature": 0.0}
    if settings.temperature:
        # No spelling of "off" suits all: SGLang refuses 0, transformers -1, and its default is 50.
        top_k = settings.top_k or vocab
        sampling = {"do_sample": True, "temperature": settings.temperature}
        sampling |= {"top_k": top_k, "top_p": settings.top_p}
    found = sampling | {
        "repetition_penalty": 1.0,
        "bos_token_id": tokenizer.bos_token_id,
        "eos_token_id": list(chat.end_tokens) or None,
        "pad_token_id": tokenizer.pad_token_id,
        "suppress_tokens": list(range(len(tokenizer), vocab)) or None,
    }
    return {key: value for key, value in found.items() if value is not None}


def chat_template(chat: Chat) -> str:
    """The run's template, with its options and its system prompt as the defaults."""
    statements = []
    for name, value in chat.template_options.items():
        if name.isidentifier():
            given = f"{name} is defined and {name} is not none"
            statements.append(f"set {name} = {name} if {given} else {jinja.literal(value)}")
    if chat.system_prompt:
        system = jinja.literal([{"role": "system", "content": chat.system_prompt}])
        statements.append(
            f"set messages = ([] if messages[0]['role'] == 'system' else {system}) + messages"
        )
    source = chat.template.source
    if not chat.tokenizer.chat_template:
        source = f"{chat.tokenizer.decode(start_tokens(chat.tokenizer))}{source}"
    return jinja.with_statements(source, "".join(f"{{% {each} %}}" for each in statements))


def _score(run: SavedRun) -> str:
    metrics = next((line for line in run.folder.metrics() if line["update"] == run.step), {})
    if "eval/success" not in metrics:
        return "not evaluated at this step"
    episodes = f"{metrics['eval/episodes']:g} episodes of {run.config.eval.split}"
    score = f"{metrics['eval/success']:.1%} success in {episodes}"
    metric = run.config.eval.measure
    value = metrics.get(f"eval/{metric_key(metric)}")
    if metric != "success" and value is not None:
        score += f", with a mean {metric} of {value:.4g}"
    return score


def _serving_notes(run: SavedRun, chat: Chat) -> list[str]:
    notes = [
        f"The run's responses had at most {chat.limits.response} tokens. The export sets no such "
        "limit, so give each request its own."
    ]
    if chat.keep_thoughts:
        notes.append(
            "The model was trained to see its earlier responses whole, thoughts included, and the "
            "chat template keeps them. Send them back as they came."
        )
    if chat.system_prompt:
        notes.append(
            "The run's system prompt is the template's default. A system message replaces it, so "
            "begin your own with that text and a blank line, as the run did."
        )
    if chat.stops:
        stops = markdown_text(repr(list(chat.stops)))
        notes.append(f"The run stopped at {stops}. Pass these as stop strings.")
    if run.config.rollout.constrain:
        notes.append("The run sampled among admissible actions alone. A server samples freely.")
    return notes


def model_card(run: SavedRun, chat: Chat, adapter: bool) -> str:
    """The README of an export: where the model came from, and how to serve it."""
    config = run.config
    base = config.model.name or "a new model"
    origin = run.folder.provenance().get("model", {})
    facts = {
        "Base": ", ".join([base, *(f"{key} {value}" for key, value in origin.items())]),
        "Warm start": "imitation" if config.imitate.first else "",
        "Method": config.method,
        "Benchmark": config.env.id,
        "Step": str(run.step),
        "Score": _score(run),
    }
    header = [f"library_name: {'peft' if adapter else 'transformers'}", "tags: [uniopsd]"]
    if re.fullmatch(r"\w[\w.-]*/\w[\w.-]*", base):
        header.append(f"base_model: {base}")
    lines = ["---", *header, "---", "", "# An agent trained with the UniOPSD codebase", ""]
    lines += [f"- **{name}:** {markdown_text(value)}" for name, value in facts.items() if value]
    lines += ["", "## Serving", "", *(f"- {note}" for note in _serving_notes(run, chat))]
    return "\n".join(lines) + "\n"
