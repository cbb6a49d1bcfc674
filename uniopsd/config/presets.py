"""The settings that come with a method's name."""

from collections.abc import Mapping
from typing import Any

# These may stand where a method does. Each is UniOPSD with other constants.
ABLATIONS: dict[str, dict[str, Any]] = {
    "no_fusion": {"credit.fusion": False},
    "no_modulation": {"credit.lambda_0": 0.0},
}

# What each source publishes, where that is not a key's default.
_CONSTANTS: dict[str, dict[str, Any]] = {
    "agentopsd": {"loss.clip_high": 0.24},
    "adrs": {"loss.window_entropy": 0.01},
    "hgpo": {"credit.gamma": 0.95, "credit.mode": "mean_std_norm"},
    "graphgpo": {"credit.mode": "mean_std_norm", "env.state_keys": True},
    "dapo": {"loss.clip_high": 0.28, "rollout.rounds": 10},
    "gspo": {
        **{"loss.ratio": "row", "loss.average": "row"},
        **{"loss.clip": 3e-4, "loss.clip_high": 4e-4, "loss.dual_clip": 1e9},  # so, no dual clip
    },
    "dr_grpo": {"loss.average": "limit", "loss.kl": 0.0},
}
_ON_WEBSHOP: dict[str, dict[str, Any]] = {
    "adrs": {"loss.window_entropy": 0.0, "credit.token_clip_adapts": False},
    "hgpo": {"credit.mode": "mean_norm"},
    "graphgpo": {"credit.distance_discount": 0.2},
}


def published_constants(values: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the method that `values`, a whole config by dotted keys, names."""
    method, on_webshop = values["method"], str(values["env.id"]).endswith(":WebShop-v0")
    constants = _CONSTANTS.get(method, {}) | (_ON_WEBSHOP.get(method, {}) if on_webshop else {})
    if method == "hgpo":  # Its groups reach as far back as the prompt does.
        constants["credit.history_depth"] = values["env.history_length"]
    return constants
