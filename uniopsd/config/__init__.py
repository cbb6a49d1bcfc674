"""The schema of settings, and how a config is read and checked. It loads no JAX."""

from uniopsd.config.comparing import defining_keys, differences, keys_with
from uniopsd.config.declaring import setting
from uniopsd.config.editable import default_config
from uniopsd.config.environments import EnvConfig, environment_settings, path_options
from uniopsd.config.keys import flatten, known_keys, nested
from uniopsd.config.methods import ABLATIONS
from uniopsd.config.resolving import freeze
from uniopsd.config.schema import (
    Config,
    CreditConfig,
    EvalConfig,
    LossConfig,
    MeshConfig,
    ModelConfig,
    OptimConfig,
    RolloutConfig,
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
    "RolloutConfig",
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
    "path_options",
    "read_config",
    "setting",
    "shipped_configs",
]
