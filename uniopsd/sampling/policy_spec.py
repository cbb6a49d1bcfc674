"""A policy apart from its weights."""

import dataclasses
import functools
from pathlib import Path

from uniopsd.config import Config
from uniopsd.errors import UserError
from uniopsd.model.families import read_architecture
from uniopsd.model.hub import description
from uniopsd.model.packing import Layout, batch_layout
from uniopsd.model.spec import ModelSpec
from uniopsd.text.chat import Chat, configured_chat


@dataclasses.dataclass(frozen=True)
class PolicySpec:
    """How text becomes tokens, and how tokens run through the model."""

    config: Config
    spec: ModelSpec
    chat: Chat

    @functools.cached_property
    def layout(self) -> Layout:
        return batch_layout(self.config, self.spec, sum(self.chat.limits))


def _check_vocabulary(chat: Chat, vocab: int, folder: Path) -> None:
    """Only tokens that are never written may lack an embedding, as Gemma's for images does."""
    tokenizer = chat.tokenizer
    beyond = set(range(vocab, len(tokenizer)))
    if not beyond:
        return
    special = {index for index, token in tokenizer.added_tokens_decoder.items() if token.special}
    written = {*chat.end_tokens, *chat.prompt_ids("").tolist()}
    if not beyond <= (special & chat.control.texts.keys()) - written:
        raise UserError(
            f"The tokenizer in {folder} has {len(tokenizer)} tokens and the model only "
            f"{vocab}. Use the tokenizer that belongs to the model."
        )


def open_policy(config: Config, spec: ModelSpec, folder: Path, template_file: str) -> PolicySpec:
    """Adds the tokenizer that lies in `folder`, with another chat template if a file is named."""
    tokenizer = description.load_tokenizer(folder, template_file)
    # Only the weights, which have arrived by now, tell whether the output head is tied.
    tied = read_architecture(description.config_in(folder)).tied
    architecture = dataclasses.replace(spec.architecture, tied=tied)
    end_tokens = description.end_tokens(folder, tokenizer)
    chat = configured_chat(
        config, tokenizer, end_tokens, architecture.positions, architecture.vocab
    )
    _check_vocabulary(chat, architecture.vocab, folder)
    real_tokens = min(len(tokenizer), architecture.vocab)
    spec = dataclasses.replace(spec, architecture=architecture, real_tokens=real_tokens)
    return PolicySpec(config, spec, chat)
