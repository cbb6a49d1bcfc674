import functools
import gzip
import json

import pytest

from tests.servers import data_set_hub
from uniopsd.errors import UserError
from uniopsd_envs.webshop import env as shop

WebShopEnv = functools.partial(shop.WebShopEnv, title_nouns="words")
LISTINGS, ATTRIBUTES = "items_shuffle_1000.json", "items_ins_v2_1000.json"
FOLDER = "YWZBrandon/webshop-data/resolve/ce990fff5aee388db2706f07820c578ab68e0453"


def item_prompt(folder, **options):
    env = WebShopEnv(str(folder), **options)
    env.tasks("test")
    env.reset(options={"task": "0"})
    return [env.step(env.response_for(x))[0] for x in ("search[shirt]", "click[shirt]")][-1]


@pytest.fixture
def hub(shop_folder):
    """The files that a loopback server offers."""
    served = {f"{FOLDER}/{path.name}": path.read_bytes() for path in shop_folder.iterdir()}
    with data_set_hub(served):
        yield served


def test_prepare_fetches_only_what_is_missing(hub, shop_folder, tmp_path):
    with pytest.raises(UserError, match=f"{LISTINGS}.*uniopsd prepare"):
        WebShopEnv().tasks("test")
    summary = WebShopEnv().prepare()
    assert (summary["downloaded"], summary["products"]) == ([LISTINGS, ATTRIBUTES], 13)
    assert item_prompt(tmp_path / "cache/webshop") == item_prompt(shop_folder)
    assert WebShopEnv().prepare()["downloaded"] == []
    assert WebShopEnv(goals="human").prepare()["downloaded"] == ["items_human_ins.json"]


@pytest.mark.parametrize("name", [LISTINGS, ATTRIBUTES])
def test_prepare_keeps_no_bad_download(hub, tmp_path, name):
    hub[f"{FOLDER}/{name}"] = hub[f"{FOLDER}/{name}"][:-20]
    with pytest.raises(UserError, match="bad file"):
        WebShopEnv().prepare()
    assert not (tmp_path / "cache/webshop" / name).exists()


def test_files_as_people_save_them(shop_folder, tmp_path, monkeypatch):
    clean = item_prompt(shop_folder)
    monkeypatch.setenv("HOME", str(tmp_path))
    (shop_folder / "below").mkdir()
    assert item_prompt("~/my shop") == item_prompt(shop_folder / "below") == clean
    lines = "\r\n\r\n".join(map(json.dumps, json.loads((shop_folder / LISTINGS).read_text())))
    (shop_folder / "items_shuffle.jsonl.gz").write_bytes(gzip.compress(lines.encode("utf-16")))
    (shop_folder / "items_ins_v2.json").write_text(
        (shop_folder / ATTRIBUTES).read_text(), "utf-8-sig"
    )
    assert item_prompt(shop_folder, catalogue="full") == clean


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        (LISTINGS, '"name"', '"title"', "line 2: field 'name' is missing"),
        (LISTINGS, "$1,010.50", "$free", "line 2: field 'pricing'"),
        (LISTINGS, '"Large"', "NaN", "line 2, in 'customization_options': field 'value'"),
        (LISTINGS, "\n]", "", "not valid JSON"),
        (ATTRIBUTES, '"Find me shirts"', "7", "entry SHIRT: field 'instruction'"),
        (ATTRIBUTES, "SHIRT", "OTHER", "no goals"),
    ],
)
def test_damage_is_named(shop_folder, name, old, new, message):
    item_prompt(shop_folder)
    (shop_folder / name).write_text((shop_folder / name).read_text().replace(old, new, 1) + " ")
    with pytest.raises(UserError, match=f"{name}.*{message}"):
        item_prompt(shop_folder)
