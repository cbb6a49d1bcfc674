"""The manual's pages, and the code and tables in them."""

import re

from tests.data import ROOT

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]


def blocks(page):
    """Each block's language and code, and the file that the text before it says to save it as."""
    pattern = r"(?:[Ss]ave this as `(\S+)`:\s*)?```(sh|python)\n(.*?)```"
    return re.findall(pattern, page.read_text(), re.S)


def tables(page):
    """Each table, as its columns' cells by their headings."""
    found = []
    for text in re.findall(r"(?:^\|.*\n)+", page.read_text(), re.M):
        headings, _, *rows = (re.split(r" *\| *", line)[1:-1] for line in text.splitlines())
        found.append(dict(zip(headings, zip(*rows, strict=True), strict=True)))
    return found
