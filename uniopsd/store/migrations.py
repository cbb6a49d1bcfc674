"""Reads a config as any release stored it."""

from collections.abc import Mapping
from typing import Any

from uniopsd.config import Config, flatten
from uniopsd.settings import freeze


def stored_config(sections: dict[str, Any], overrides: Mapping[str, Any] | None = None) -> Config:
    """The values that a run or an evaluation ran with, and `overrides` on top."""
    values = flatten(sections)
    if values.get("model.attention") == "pallas":
        values["model.attention"] = "cudnn"
    values.pop("batch.streams", None)  # It changed nothing but rounding.
    return freeze(values, overrides, stored=True)
