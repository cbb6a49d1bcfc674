"""What the released manual shows keeps working. The archive holds its pages as they were."""

import json
import re
import zipfile
from pathlib import Path

import pytest

from tests.data import ROOT
from tests.pages import blocks
from tests.test_docs import run_page
from uniopsd import load_config
from uniopsd.config import flatten

MANUAL = zipfile.ZipFile(Path(__file__).with_name("manual_feb6b53.zip"))
PAGES = [zipfile.Path(MANUAL, name) for name in MANUAL.namelist() if name.endswith(".md")]
# CHANGELOG.md has the upgrade step for each.
CHANGED = {"env.title_nouns", "batch.streams"}


@pytest.mark.parametrize("page", [x for x in PAGES if blocks(x)], ids=lambda x: x.stem)
def test_its_examples_run(page, tmp_path, monkeypatch, capsys):
    if (ROOT / page.at).exists() and blocks(ROOT / page.at) == blocks(page):
        pytest.skip("Today's page has the same examples, and tests/test_docs.py runs them.")
    run_page(page, tmp_path, monkeypatch, capsys)


def test_each_of_its_keys_is_still_a_flag():
    reference = MANUAL.read("docs/reference/configuration.md").decode()
    listed = dict(re.findall(r"^\| `([\w.]+)` \| `(.*?)` \|", reference, re.M))
    values = {key: json.loads(default) for key, default in listed.items() if key not in CHANGED}
    assert len(values) > 150
    config = load_config("quickstart", {key: str(value) for key, value in values.items()})
    assert values.items() <= flatten(config).items()
