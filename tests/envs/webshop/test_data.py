import functools
import gzip
import http.server
import json
import shutil
import threading

import pytest

from uniopsd.errors import UserError
from uniopsd_envs.webshop.env import WebShopEnv

LISTINGS, ATTRIBUTES = "items_shuffle_1000.json", "items_ins_v2_1000.json"


def item_prompt(folder, **options):
    env = WebShopEnv(str(folder), **options)
    env.tasks("test")
    env.reset(options={"task": "0"})
    return [env.step(env.response_for(x))[0] for x in ("search[shirt]", "click[shirt]")][-1]


@pytest.fixture
def hub(shop_folder, tmp_path, monkeypatch):
    """The folder from which a loopback server offers the shop's files."""
    served = tmp_path / "hub/datasets/YWZBrandon/webshop-data/resolve"
    served /= "ce990fff5aee388db2706f07820c578ab68e0453"
    shutil.copytree(shop_folder, served)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path / "hub")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        monkeypatch.setenv("HF_ENDPOINT", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield served
        server.shutdown()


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
    (hub / name).write_bytes((hub / name).read_bytes()[:-20])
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
