"""The `prepare` command: fetches all that a run would need the network for."""

import contextlib
import logging
from typing import Any

from uniopsd.config import Config
from uniopsd.errors import NothingToEvaluate, UserError
from uniopsd.rollout.environment import open_environment

logger = logging.getLogger(__name__)


def _fetch_model(config: Config) -> dict[str, Any]:
    from uniopsd.model.hub import description  # The data alone needs no JAX.
    from uniopsd.store.models import StartingModel

    model = StartingModel.of(config.model)
    description.config_in(folder := model.fetch())
    description.load_tokenizer(folder, config.model.chat_template)
    return {"name": config.model.name, "folder": str(folder), **model.origin(folder)}


def prepare(config: Config, with_model: bool) -> dict[str, Any]:
    environment = open_environment(config)
    summary, counts = dict(environment.facts("prepare")), {}
    for split in (config.env.train_split, config.eval.split):
        with contextlib.suppress(NothingToEvaluate):
            counts[split] = len(environment.tasks(split))
    summary["tasks"], scratch = counts, config.imitate.scratch_layers
    if not with_model or (scratch and config.imitate.first):
        return summary
    try:
        return summary | {"model": _fetch_model(config)}
    except UserError as error:
        if not scratch:
            raise UserError(f"{error} The data is ready, and --data-only stops there.") from None
        logger.warning("%s Or build it with `uniopsd imitate`.", error)
        return summary
