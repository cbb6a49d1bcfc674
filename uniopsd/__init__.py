"""UniOPSD: reinforcement learning for agents that weighs outcome credit against hindsight."""

import importlib
from typing import Any

__version__ = "0.1.0"

# The public interface, beside `uniopsd.credit`. It loads on first use, so that importing the
# package loads no JAX.
_PUBLIC = {
    "KeepHistory": "uniopsd.env.keep_history",
    "Method": "uniopsd.methods",
    "StopTraining": "uniopsd.training.loop",
    "UserError": "uniopsd.errors",
    "default_config": "uniopsd.config",
    "environment_settings": "uniopsd.config",
    "evaluate": "uniopsd.evaluation.evaluate",
    "export": "uniopsd.store.export",
    "imitate": "uniopsd.imitation.warm_start",
    "load_config": "uniopsd.settings",
    "load_policy": "uniopsd.evaluation.agents",
    "read_config": "uniopsd.config",
    "read_run": "uniopsd.store.reader",
    "setting": "uniopsd.config",
    "train": "uniopsd.training.start",
}
__all__ = list(_PUBLIC)


def __getattr__(name: str) -> Any:
    if name not in _PUBLIC:
        raise AttributeError(f"module 'uniopsd' has no attribute '{name}'")
    return getattr(importlib.import_module(_PUBLIC[name]), name)
