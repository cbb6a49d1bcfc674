"""The sections of settings, and the config files that edit them. It loads no JAX.

It only declares. `uniopsd.settings` puts files, flags, a method and an environment together.
"""

from uniopsd.config.declaring import setting
from uniopsd.config.editable import default_config
from uniopsd.config.environments import environment_settings, path_options
from uniopsd.config.keys import flatten, nested, public_values
from uniopsd.config.schema import (
    Config,
    CreditConfig,
    EnvConfig,
    EvalConfig,
    LossConfig,
    MeshConfig,
    ModelConfig,
    OptimConfig,
    RolloutConfig,
    TeacherConfig,
)
from uniopsd.config.sources import read_config, shipped_configs

__all__ = [
    "Config",
    "CreditConfig",
    "EnvConfig",
    "EvalConfig",
    "LossConfig",
    "MeshConfig",
    "ModelConfig",
    "OptimConfig",
    "RolloutConfig",
    "TeacherConfig",
    "default_config",
    "environment_settings",
    "flatten",
    "nested",
    "path_options",
    "public_values",
    "read_config",
    "setting",
    "shipped_configs",
]
