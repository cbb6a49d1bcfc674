"""The `imitate` command: from demonstrations to a Hugging Face folder."""

import functools
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax.sharding import Mesh

from uniopsd.cluster.devices import start_jax
from uniopsd.cluster.placement import announce, checked_spec
from uniopsd.config import Config
from uniopsd.console.progress import say
from uniopsd.env.environment import Environment, open_environment
from uniopsd.errors import UserError
from uniopsd.files import PathLike
from uniopsd.imitation import conversations, demonstrations, fitting
from uniopsd.model.hub.scratch import describe_new_model
from uniopsd.model.hub.weights import merged, save_weights
from uniopsd.model.spec import ModelSpec, new_weights
from uniopsd.records import Example, Weights
from uniopsd.sampling.policy_spec import PolicySpec, open_policy
from uniopsd.settings import freeze
from uniopsd.store.export import copy_description
from uniopsd.store.folders import new_folder
from uniopsd.store.models import StartingModel
from uniopsd.text.chat import Chat
from uniopsd.text.contexts import context_text
from uniopsd.text.messages import as_messages, text_of


class _Lessons(NamedTuple):
    batches: list[fitting.Batch]
    rows: int  # the responses that they are made of
    held_out: Sequence[Example] = ()


class _Source(Protocol):
    """Where demonstrations come from."""

    def texts(self) -> Iterable[str]:
        """What a new tokenizer learns from."""

    def lessons(self, chat: Chat) -> _Lessons:
        """The demonstrations as tokens."""


class _Conversations:
    """A file of messages, which needs no environment."""

    def __init__(self, config: Config, file: str) -> None:
        self._config = config
        every = conversations.read_conversations(file)
        self._learnt, self._held_out = conversations.split_off(every, config.imitate.held_out)

    def texts(self) -> Iterator[str]:
        return (text_of(conversation.messages) + "\n" for conversation in self._learnt)

    def lessons(self, chat: Chat) -> _Lessons:
        skip_long = self._config.rollout.skip_long_rows
        groups = conversations.as_examples(self._learnt + self._held_out, chat, skip_long)
        learnt = [group for group in groups[: len(self._learnt)] if group]
        held_out = [example for group in groups[len(self._learnt) :] for example in group]
        if not learnt:
            raise UserError("Only held-out conversations fit. Raise the limits on tokens.")
        batches = fitting.shuffled_batches(learnt, self._config.imitate, self._config.seed)
        return _Lessons(batches, sum(map(len, learnt)), held_out)


class _Episodes:
    """Episodes in an environment: a file's, or its expert's. They are played when first needed."""

    def __init__(self, config: Config, environment: Environment, file: str) -> None:
        if config.imitate.held_out:
            raise UserError(
                "imitate.held_out is for a file of messages. With episodes, set it to 0, and keep "
                "tasks out with env.held_out."
            )
        self._config = config
        self._environment = environment
        self._file = file

    @functools.cached_property
    def _shown(self) -> list[demonstrations.Demonstration]:
        if self._file:
            return demonstrations.from_file(self._config, self._environment, self._file)
        return demonstrations.from_expert(self._config, self._environment)

    def texts(self) -> Iterator[str]:
        for shown in self._shown:
            yield context_text(shown.prefix)
            yield text_of(as_messages(shown.step.prompt)) + "\n"
            yield shown.response

    def lessons(self, chat: Chat) -> _Lessons:
        settings, seed = self._config.imitate, self._config.seed
        examples = demonstrations.as_examples(
            self._shown, chat, self._config.rollout.skip_long_rows
        )
        if settings.epochs:
            batches = fitting.shuffled_batches([[each] for each in examples], settings, seed)
        else:
            batches = fitting.drawn_batches(examples, settings, seed)
        return _Lessons(batches, len(self._shown))


def _new_model(
    config: Config, mesh: Mesh, folder: Path, texts: Iterable[str]
) -> tuple[PolicySpec, Weights, Weights]:
    config = freeze(config, {"model.lora_rank": 0, "model.lora_targets": ""})
    sizes = config.imitate
    encodable = (text.encode(errors="replace").decode() for text in texts)
    describe_new_model(
        folder, encodable, sizes.scratch_layers, sizes.scratch_width, sizes.scratch_vocab
    )
    spec = checked_spec(config, str(folder), mesh, training=True)
    announce(config, spec, "A new model")
    copy_description(folder, folder, "float32", config.model.chat_template)
    policy = open_policy(config, spec, folder, template_file="")
    return policy, new_weights(policy.spec, np.uint32(config.seed)), {}


def _given_model(config: Config, mesh: Mesh, folder: Path) -> tuple[PolicySpec, Weights, Weights]:
    model = StartingModel.of(config.model)
    spec = checked_spec(config, model.name, mesh, training=True)
    announce(config, spec, config.model.name)
    fetched = model.fetch()
    copy_description(fetched, folder, "float32", config.model.chat_template)
    policy = open_policy(config, spec, folder, template_file="")
    return policy, *model.weights(fetched, policy.spec, config.seed)


def _save(folder: Path, spec: ModelSpec, weights: Weights) -> None:
    def read(name: str) -> np.ndarray:
        return np.asarray(weights[name])

    read_whole = merged(spec, read, read) if spec.lora_rank else read
    save_weights(folder, spec.architecture, read_whole, "float32")


def imitate(
    config: Config,
    out: PathLike,
    file: PathLike | None = None,
    *,
    environment: Environment | None = None,
) -> dict[str, Any]:
    """Trains a model on demonstrations, and writes a folder that `model.name` can point to.

    Args:
        config: Its `imitate` section says for how long, and how fast.
        out: A new folder.
        file: Conversations, or episodes as `play` reads them. The default is `imitate.file`, and
            without that the environment's expert.
        environment: The config's environment, if one is open already.

    Returns:
        A summary, with the first and the last losses.
    """
    file = os.fspath(file or config.imitate.file)
    source: _Source
    if file and conversations.holds_conversations(file):
        source = _Conversations(config, file)
    else:
        source = _Episodes(config, environment or open_environment(config, constrain=True), file)
    mesh = start_jax(config)
    if jax.process_count() > 1:
        raise UserError(
            "imitate runs on one host. Run it without mesh.distributed and mesh.coordinator, and "
            "then train with its folder as model.name and with imitate.first=false."
        )

    with new_folder(out) as folder:
        if config.imitate.scratch_layers:
            policy, weights, base = _new_model(config, mesh, folder, source.texts())
        else:
            policy, weights, base = _given_model(config, mesh, folder)
        batches, rows, held_out = source.lessons(policy.chat)
        summary: dict[str, Any] = {"out": str(out), "rows": rows, "steps": len(batches)}
        summary["parameters"] = policy.spec.architecture.parameters
        if held_out:
            summary["held_out_rows"] = len(held_out)
            summary["first_held_out_loss"] = fitting.mean_loss(policy, base | weights, held_out)

        weights, losses = fitting.fit(policy, weights, base, batches)
        summary |= {"first_loss": losses[0], "loss": fitting.recent_loss(losses)}
        if held_out:
            summary["held_out_loss"] = fitting.mean_loss(policy, base | weights, held_out)
            say("Held-out loss: {first_held_out_loss:.3f} to {held_out_loss:.3f}".format(**summary))
        _save(folder, policy.spec, base | weights)
    return summary
