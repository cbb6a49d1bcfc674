"""Rules of the layout that the import linter cannot see."""

import re

from tests.data import ROOT

SOURCE = ROOT / "uniopsd"


def test_only_the_store_names_a_runs_files():
    names = r'"(metrics\.jsonl|train\.log|audit\.json|curve\.png|tensorboard|checkpoints|outcomes)"'
    knowing = {
        x.relative_to(SOURCE).parts[0]
        for x in SOURCE.rglob("*.py")
        if re.search(names, x.read_text())
    }
    assert knowing == {"store"}


def test_one_update_is_followed_in_eight_files_and_1200_lines():
    section = (ROOT / "docs/architecture.md").read_text().split("\n## ")[1]
    files = [SOURCE / name for name in re.findall(r"^\| \d \| `(\S+)`", section, re.M)]
    assert 0 < len(files) <= 8 and sum(x.read_text().count("\n") for x in files) <= 1200
