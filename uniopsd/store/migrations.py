"""Reads a config as any release stored it. A run keeps the values that it ran with."""

import json
from collections.abc import Mapping
from typing import Any

from uniopsd.config import Config, flatten
from uniopsd.config.declaring import Values
from uniopsd.config.schema import Source, source_of
from uniopsd.settings import freeze

# The defaults of releases that lacked these keys, or that had other defaults than today's.
_FORMER_DEFAULTS = {"env.win_threshold": 0.0, "eval.metric": "success"}


def _with_recorded_nouns(values: Values, description: Mapping[str, Any]) -> Values:
    """WebShop's `title_nouns` was once `auto`, and its description tells what that came to."""
    values = dict(values)
    if values.get("env.title_nouns") == "auto":
        del values["env.title_nouns"]
        if "title_nouns" in description:
            values["env.title_nouns"] = description["title_nouns"]
    for name, facts in description.items():  # A mixture's has one for each part.
        if isinstance(facts, dict) and "title_nouns" in facts:
            options = json.loads(values["env.options"])
            part = options.get("environments", {}).get(name, {})
            if part.get("title_nouns", "spacy") != facts["title_nouns"]:
                part["title_nouns"] = facts["title_nouns"]
                values["env.options"] = json.dumps(options)
    return values


def stored_config(
    sections: dict[str, Any],
    description: Mapping[str, Any],
    overrides: Mapping[str, Any] | None = None,
) -> Config:
    """The config of a run or an evaluation, given what it recorded of its environment."""
    values = _with_recorded_nouns(_FORMER_DEFAULTS | flatten(sections), description)
    if values.get("model.attention") == "pallas":
        values["model.attention"] = "cudnn"
    values.pop("batch.streams", None)  # It changed nothing but rounding.
    return freeze(values, overrides, stored=True)


def defaults_of_run(stored: Config, config: Config) -> Values:
    """The values that a stored run has for keys that `config` leaves to a default of today's."""
    old, new = flatten(stored), flatten(config)
    kept = ["env.title_nouns"]
    if stored.env.win_threshold == _FORMER_DEFAULTS["env.win_threshold"]:
        kept.append("env.win_threshold")
    unset = [key for key in kept if source_of(config, key) is Source.NOWHERE]
    if config.eval.metric == "auto":
        unset.append("eval.metric")
    return {key: old[key] for key in unset if key in old and key in new}
