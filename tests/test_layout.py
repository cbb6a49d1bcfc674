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
