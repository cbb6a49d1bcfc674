"""The benchmarks and the quickstart's game, as Gymnasium environments."""

import gymnasium

for _name, _entry_point in {
    "ALFWorld-v0": "alfworld.env:ALFWorldEnv",
    "WebShop-v0": "webshop.env:WebShopEnv",
    "SearchQA-v0": "searchqa.env:SearchQAEnv",
    "Household-v0": "household:HouseholdEnv",
}.items():
    gymnasium.register(_name, f"{__name__}.{_entry_point}")
