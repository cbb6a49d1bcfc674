"""The `prepare` command: fetches all that a run would need the network for."""

import contextlib
import logging
from typing import Any

from uniopsd.config import Config
from uniopsd.env.environment import open_environment
from uniopsd.errors import NothingToEvaluate, UserError

logger = logging.getLogger(__name__)


def _fetch_model(config: Config) -> dict[str, Any]:
    from uniopsd.model.hub import description  # The data alone needs no JAX.
    from uniopsd.store.models import StartingModel

    model = StartingModel.of(config.model)
    folder = model.fetch()
    description.config_in(folder)
    description.load_tokenizer(folder, config.model.chat_template)
    return {"name": config.model.name, "folder": str(folder), **model.origin(folder)}


def _fetch_teacher(config: Config) -> dict[str, Any]:
    from uniopsd.training.second_model import fetch_teacher

    try:
        return fetch_teacher(config)
    except UserError as error:
        raise UserError(f"{error} The data is ready, and --data-only stops there.") from None


def prepare(config: Config, with_model: bool) -> dict[str, Any]:
    """Fetches and checks the data, and perhaps the model. Returns what it found."""
    environment = open_environment(config)
    summary = dict(environment.facts("prepare"))
    counts = {}
    for split in (config.env.train_split, config.eval.split):
        with contextlib.suppress(NothingToEvaluate):
            counts[split] = len(environment.tasks(split))
    summary["tasks"] = counts
    if with_model and config.teacher.is_second_model:
        summary["teacher"] = _fetch_teacher(config)
    scratch = config.imitate.scratch_layers > 0
    if not with_model or (scratch and config.imitate.first):
        return summary
    try:
        return summary | {"model": _fetch_model(config)}
    except UserError as error:
        if not scratch:
            raise UserError(f"{error} The data is ready, and --data-only stops there.") from None
        logger.warning("%s Or build it with `uniopsd imitate`.", error)
        return summary
