"""The benchmarks, the quickstart's game and adapters, as Gymnasium environments."""

import gymnasium

# Importing these declares each environment's `env.*` keys and options.
from .alfworld import settings as _alfworld  # isort: skip  # noqa: F401
from .webshop import settings as _webshop  # isort: skip  # noqa: F401
from .searchqa import settings as _searchqa  # isort: skip  # noqa: F401
from .scienceworld import settings as _scienceworld  # isort: skip  # noqa: F401
from . import prompts_settings as _prompts  # isort: skip  # noqa: F401

_ENTRY_POINTS = {
    "ALFWorld-v0": "uniopsd_envs.alfworld.env:ALFWorldEnv",
    "WebShop-v0": "uniopsd_envs.webshop.env:WebShopEnv",
    "SearchQA-v0": "uniopsd_envs.searchqa.env:SearchQAEnv",
    "ScienceWorld-v0": "uniopsd_envs.scienceworld.env:ScienceWorldEnv",
    "Household-v0": "uniopsd_envs.household:HouseholdEnv",
    "Prompts-v0": "uniopsd_envs.prompts:PromptsEnv",
    "Agent-v0": "uniopsd_envs.agent:AgentEnv",
    "GEM-v0": "uniopsd_envs.suites.gem_games:GEMEnv",
    "OpenEnv-v0": "uniopsd_envs.suites.openenv_servers:OpenEnv",
    "Mix-v0": "uniopsd.env.mixture:Mixture",
}
for _name, _entry_point in _ENTRY_POINTS.items():
    gymnasium.register(_name, _entry_point)
