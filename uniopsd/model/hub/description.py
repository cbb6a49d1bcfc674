"""All of a model's folder but its weights: the config, the tokenizer and the chat template."""

import datetime
import json
import re
from pathlib import Path
from typing import Any

from uniopsd.errors import UserError
from uniopsd.files import Record, as_record, read_json, read_text
from uniopsd.model.architecture import read_architecture
from uniopsd.model.hub import source
from uniopsd.model.hub.tensors import has_own_head

_TODAY = datetime.datetime(2024, 7, 26)  # for a template that asks; Llama's own default
# For a tokenizer without one. A response brings its own leading space.
PLAIN_TEMPLATE = (
    "{% for message in messages %}{{ message['role'] | capitalize }}:"
    "{{ '' if message['role'] == 'assistant' else ' ' }}{{ message['content'] }}\n{% endfor %}"
    "{% if add_generation_prompt %}Assistant:{% endif %}"
)


def with_statements(template: str, statements: str) -> str:
    """The empty expression keeps Jinja from trimming the template's first line end."""
    return f"{statements}{{{{ '' }}}}{template}" if statements else template


def with_fixed_date(template: str) -> str:
    """A macro hides transformers' `strftime_now`, which reads the clock."""
    if "strftime_now" not in template:
        return template
    codes = sorted(set(re.findall(r"%-?[a-zA-Z]", template)))
    filters = "".join(f" | replace({code!r}, {_TODAY.strftime(code)!r})" for code in codes)
    macro = "{% macro strftime_now(format) %}{{ format" + filters + " }}{% endmacro %}"
    return with_statements(template, macro)


def _record(path: Path) -> Record:
    return as_record(read_json(path), str(path))


def config_in(folder: Path) -> Record:
    """`config.json`. As in transformers, a head that differs from the embedding is not tied."""
    config = _record(source.base_of(folder) / "config.json")
    if (architecture := read_architecture(config)).tied and has_own_head(folder, architecture):
        config.data["tie_word_embeddings"] = False
    return config


def read_model_config(name: str, offline: bool = False) -> Record:
    """The model's `config.json`, for which nothing large is downloaded."""
    return source.known_sizes(name) or config_in(source.model_folder(name, False, offline))


def is_at_hand(name: str) -> bool:
    """Whether the model's sizes are known without the network."""
    try:
        return bool(read_model_config(name, offline=True))
    except UserError:
        return False


def _tokenizer_folder(folder: Path) -> Path:
    """An adapter may bring a tokenizer of its own."""
    own = any((folder / x).exists() for x in ("tokenizer.json", "vocab.json", "tokenizer.model"))
    return folder if own else source.base_of(folder)


def _template_in(file: str) -> str:
    if not (text := read_text(file)).strip():
        raise UserError(f"{file} is empty. Set model.chat_template to a file of Jinja.")
    return text


def load_tokenizer(folder: Path, template_file: str = "") -> Any:
    import transformers

    folder = _tokenizer_folder(folder)
    try:
        tokenizer = transformers.AutoTokenizer.from_pretrained(folder, trust_remote_code=False)
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise UserError(f"Cannot load the tokenizer in {folder}: {error}") from None
    # Given no vocabulary, transformers builds a tokenizer of special tokens alone.
    if len(tokenizer) <= len(tokenizer.added_tokens_decoder):
        raise UserError(f"{folder} has no tokenizer. Copy the model's tokenizer files into it.")
    if template_file:
        tokenizer.chat_template = _template_in(template_file)
    # None of these may change what the model sees.
    tokenizer.backend_tokenizer.no_truncation()
    tokenizer.backend_tokenizer.no_padding()
    if getattr(tokenizer.backend_tokenizer.model, "dropout", None):
        tokenizer.backend_tokenizer.model.dropout = None
    return tokenizer


def start_tokens(tokenizer: Any) -> list[int]:
    """What the tokenizer puts before a text."""
    encoded = tokenizer.backend_tokenizer.encode("a", add_special_tokens=True)
    return encoded.ids[: [*encoded.special_tokens_mask, 0].index(0)]


def end_tokens(folder: Path, tokenizer: Any) -> tuple[int, ...]:
    """The ids that end a response: all that is ever taken from `generation_config.json`."""
    ids = [tokenizer.eos_token_id]
    for path in (source.base_of(folder) / name for name in source.MODEL_FILES):
        found = _record(path).data.get("eos_token_id") if path.exists() else []
        ids += found if isinstance(found, list) else [found]
    return tuple(dict.fromkeys(x for x in ids if x is not None))


def describing_files(folder: Path, template_file: str = "") -> dict[str, bytes]:
    """What a copy of the model needs beside its weights, with no pointer to remote code."""
    paths = [source.base_of(folder) / name for name in source.MODEL_FILES]
    paths += [_tokenizer_folder(folder) / name for name in source.TOKENIZER_FILES]
    files = {path.name: path.read_bytes() for path in paths if path.exists()}
    if template_file:
        files["chat_template.jinja"] = _template_in(template_file).encode()
    config = config_in(folder).data
    for pointer in ("auto_map", "transformers_weights"):
        config.pop(pointer, None)
    return files | {"config.json": json.dumps(config, indent=2).encode()}
