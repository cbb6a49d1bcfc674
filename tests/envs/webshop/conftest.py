import json

import pytest

from tests.data import shared
from uniopsd_envs.webshop.env import WebShopEnv


def listing(asin, name, **fields):
    return {
        "asin": asin,
        "name": name,
        "full_description": "",
        "small_description": [""],
        "pricing": "",
        "customization_options": "",
        "category": "fashion",
        "query": "Shirts ",
        "product_category": "Clothing › Men › Shirts",
        **fields,
    }


@pytest.fixture
def shop_folder(tmp_path, monkeypatch):
    """Thirteen products. Only the first has an instruction, which gives four goals."""
    monkeypatch.setenv("UNIOPSD_CACHE", str(tmp_path / "cache"))
    options = {
        "Size": [{"value": " S/M "}, {"value": "Large"}],
        "Style": None,
        "Color": [{"value": "Red"}, {"value": "Blue"}],
    }
    shirt = listing(
        "SHIRT",
        "Cotton {task} Shirt",
        full_description=" Soft  & <b>light</b> ",
        small_description=["Slim fit", "", "\n"],
        pricing="$1,010.50 - $1,020.00",
        customization_options=options,
    )
    mugs = [
        listing(f"MUG{n:02}", "Mug", category="garden", query="cups", pricing="$5")
        for n in reversed(range(12))
    ]
    skipped = [{"asin": "nan"}, {"asin": "ELEVENCHARS"}, listing("SHIRT", "Repeat")]
    wish = {"instruction": "Find me shirts", "instruction_attributes": ["slim fit"]}
    human = {**wish, "instruction": "a big shirt.", "instruction_options": ["large"]}
    folder = tmp_path / "my shop" / "data"
    folder.mkdir(parents=True)
    for name, content in {
        "items_shuffle_1000.json": [shirt, *skipped, *mugs],
        "items_ins_v2_1000.json": {"SHIRT": {"attributes": ["slim fit"], **wish}},
        "items_human_ins.json": {"SHIRT": [{**human, "instruction_attributes": []}, human]},
    }.items():
        (folder / name).write_text(json.dumps(content, indent=1))
    return folder


@pytest.fixture
def env(shop_folder):
    env = WebShopEnv(str(shop_folder), title_nouns="words")
    env.reset(options={"task": "0"})
    return env


@pytest.fixture
def real_env():
    return WebShopEnv(str(shared("webshop")), title_nouns="words")
