"""The docs' links lead somewhere, and the numbers and keys that they quote are the code's."""

import re

import numpy as np
import pytest

from benchmarks.study import page as study_page
from tests.data import ROOT
from tests.pages import PAGES, blocks, tables
from uniopsd.config import flatten
from uniopsd.settings import load_config

EACH_PAGE = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)


@EACH_PAGE
def test_links_and_paths_lead_somewhere(page):
    text = page.read_text()
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)(?:#([^)]*))?\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        headings = re.findall(r"^#+ (.*)", target.read_text(), re.M) if anchor else []
        slugs = [re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in headings]
        assert not anchor or anchor in slugs, (path, anchor)
    for path in re.findall(r"`((?:uniopsd|tests|benchmarks|envs|configs)/[\w/.]+)`", text):
        assert (ROOT / path).exists(), path
    for module in re.findall(r"python -m (benchmarks(?:\.[a-z_]+)+)", text):
        path = ROOT / module.replace(".", "/")
        assert path.with_suffix(".py").exists() or (path / "__main__.py").exists(), module


def test_the_readme_links_every_page():
    readme = (ROOT / "README.md").read_text()
    assert [x for x in PAGES[1:] if f"({x.relative_to(ROOT)})" not in readme] == []


def test_the_studys_tables_are_those_of_its_runs():
    assert study_page.page() == study_page.PAGE.read_text()


def test_contributing_names_benchmarks_that_exist():
    table = tables(ROOT / "CONTRIBUTING.md")[-1]
    for name in re.findall(r"`(.*?)`", " ".join(table["Names"])):
        path = ROOT / "benchmarks" / name.replace(".", "/")
        assert path.with_suffix(".py").exists() or (path / "__main__.py").exists(), name


def test_the_worked_example_has_the_numbers_that_its_code_gives():
    page = ROOT / "docs/getting-started/concepts.md"
    ((_, _, code),) = blocks(page)
    names = {}
    exec(code, names)
    credit = names["credit"]
    columns = {heading: cells for table in tables(page) for heading, cells in table.items()}
    computed = {
        "Return": names["rows"].step_return,
        "Gaps": names["rows"].gaps,
        "Episode credit": credit.episode_credit,
        "Outcome credit": credit.outcome_credit,
        "Hindsight credit": credit.hindsight_credit,
        "Outcome weight": credit.outcome_weight,
        "Fused credit": credit.fused_credit,
        "Advantages": credit.advantages,
    }
    for heading, values in computed.items():
        printed = np.array([cell.replace("−", "-").split(",") for cell in columns[heading]], float)
        np.testing.assert_allclose(printed.squeeze(), values[:6], atol=0.005, err_msg=heading)
    sentences = {
        "scale": "here {},",
        "rho_used": "which leaves {}.",
        "global_weight": "*outcome weight* of {},",
        "correlation": "correlation, {}, to",
    }
    for metric, sentence in sentences.items():
        assert sentence.format(f"{credit.metrics[metric]:.2f}") in page.read_text()


def test_the_tables_of_settings_give_our_defaults():
    defaults = flatten(load_config("alfworld_3b"))
    for table in tables(ROOT / "docs/getting-started/from-verl-and-trl.md"):
        for key, cell in zip(table["Our key"], table["Our default"], strict=True):
            default = defaults[key.strip("`")]
            printed = re.split("[,;]", cell)[0].strip("*`")
            assert default == (printed if isinstance(default, str) else float(printed)), key
