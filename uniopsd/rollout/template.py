"""A model's chat template, made to depend on nothing but the messages."""

import contextlib
import logging
import random
import re
from collections.abc import Iterator, Mapping
from typing import Any

from uniopsd.errors import UserError
from uniopsd.model.hub.description import PLAIN_TEMPLATE, with_fixed_date
from uniopsd.records import Message

logger = logging.getLogger(__name__)

PROBE = "\U0010fffb"  # stands for the user's message in `Template.frame`


@contextlib.contextmanager
def _seeded(seed: str) -> Iterator[None]:
    state = random.getstate()
    random.seed(seed)
    try:
        yield
    finally:
        random.setstate(state)


class Template:
    """`frame` is what it makes of a user's message, and `start` its start token or nothing."""

    def __init__(self, tokenizer: Any, options: Mapping[str, Any]) -> None:
        self.tokenizer, self.options = tokenizer, options
        try:
            self.source = (
                tokenizer.get_chat_template() if tokenizer.chat_template else PLAIN_TEMPLATE
            )
        except ValueError as error:
            raise self._failed(error) from None
        self.source = with_fixed_date(self.source)
        for name in (name for name in options if name not in self.source):
            logger.warning("The chat template does not read '%s' of model.template_options.", name)
        probe = [{"role": "user", "content": PROBE}]
        try:
            self.frame = self.render(probe)
        except UserError:  # The run may bring the system message that this template insists on.
            self.frame = self.render([{"role": "system", "content": ""}, *probe])
        if PROBE not in self.frame:
            raise self._failed("it leaves the user's message out")
        # SmolLM2 calls the token that opens every message its start token. That one stays put.
        start = tokenizer.bos_token or PROBE
        once = self.frame.lstrip().startswith(start) and self.frame.count(start) == 1
        self.start = self.frame.partition(start)[0] + start if once and start != PROBE else ""
        opened = re.search(r"<think>\s*\Z", self.frame.rpartition(PROBE)[2])
        self.opening = opened[0] if opened else ""  # of the response, written by the template

    def _failed(self, cause: Any) -> UserError:
        return UserError(
            f"The chat template failed: {' '.join(str(cause).split()).rstrip('.')}. See "
            "rollout.system_prompt, model.template_options and model.chat_template."
        )

    def render(self, messages: list[Message], tools: list[Any] | None = None) -> str:
        given = {**self.options, **({"tools": tools} if tools else {})}
        draws = "random" in self.source or "lipsum" in self.source
        try:
            with _seeded(ascii(messages[0])) if draws else contextlib.nullcontext():
                return self.tokenizer.apply_chat_template(
                    messages,
                    chat_template=self.source,
                    add_generation_prompt=True,
                    tokenize=False,
                    **given,
                )
        except Exception as error:  # A template is a program, and may raise anything.
            raise self._failed(error) from None
