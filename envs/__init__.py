"""The benchmarks, the quickstart's game and adapters, as Gymnasium environments."""

import gymnasium

# Importing these declares each benchmark's `env.*` keys.
from .alfworld import settings as _alfworld  # isort: skip  # noqa: F401
from .webshop import settings as _webshop  # isort: skip  # noqa: F401
from .searchqa import settings as _searchqa  # isort: skip  # noqa: F401

for _name, _entry_point in {
    "ALFWorld-v0": "alfworld.env:ALFWorldEnv",
    "WebShop-v0": "webshop.env:WebShopEnv",
    "SearchQA-v0": "searchqa.env:SearchQAEnv",
    "Household-v0": "household:HouseholdEnv",
    "Prompts-v0": "prompts:PromptsEnv",
    "GEM-v0": "suites.gem_games:GEMEnv",
    "OpenEnv-v0": "suites.openenv_servers:OpenEnv",
}.items():
    gymnasium.register(_name, f"{__name__}.{_entry_point}")
