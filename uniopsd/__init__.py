"""UniOPSD: reinforcement learning for agents that weighs outcome credit against hindsight."""

import importlib
from typing import Any

__version__ = "0.1.0"

# The public interface, beside `uniopsd.credit`. It loads on first use, so that importing the
# package loads no JAX.
_PUBLIC = {
    "KeepHistory": "uniopsd.rollout.history",
    "Method": "uniopsd.learn.methods",
    "UserError": "uniopsd.errors",
    "default_config": "uniopsd.config",
    "environment_settings": "uniopsd.config",
    "load_config": "uniopsd.config",
    "load_policy": "uniopsd.training.agents",
    "read_config": "uniopsd.config",
    "setting": "uniopsd.config",
    "train": "uniopsd.training.start",
}
__all__ = list(_PUBLIC)


def __getattr__(name: str) -> Any:
    if name not in _PUBLIC:
        raise AttributeError(f"module 'uniopsd' has no attribute '{name}'")
    return getattr(importlib.import_module(_PUBLIC[name]), name)
