"""The schema of settings, and how a config is read and checked. It loads no JAX."""

from uniopsd.config.checking import (
    default_config,
    defining_keys,
    differences,
    flatten,
    freeze,
    keys_with,
    known_keys,
    nested,
)
from uniopsd.config.declaring import setting
from uniopsd.config.environments import EnvConfig, environment_settings
from uniopsd.config.presets import ABLATIONS
from uniopsd.config.schema import (
    Config,
    CreditConfig,
    EvalConfig,
    LossConfig,
    MeshConfig,
    ModelConfig,
    OptimConfig,
    TeacherConfig,
)
from uniopsd.config.sources import load_config, read_config, shipped_configs

__all__ = [
    "ABLATIONS",
    "Config",
    "CreditConfig",
    "EnvConfig",
    "EvalConfig",
    "LossConfig",
    "MeshConfig",
    "ModelConfig",
    "OptimConfig",
    "TeacherConfig",
    "default_config",
    "defining_keys",
    "differences",
    "environment_settings",
    "flatten",
    "freeze",
    "keys_with",
    "known_keys",
    "load_config",
    "nested",
    "read_config",
    "setting",
    "shipped_configs",
]
