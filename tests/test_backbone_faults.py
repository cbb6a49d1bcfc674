import re

from tests.data import ROOT


def test_every_fault_names_tests_that_exist():
    lines = (ROOT / "tests/backbone_faults.md").read_text().splitlines()
    faults = [x for x in lines if x.startswith("| ") and not x.startswith("| Fault")]
    assert len(faults) == 18
    for fault in faults:
        named = re.findall(r"`(\S+\.py)::(\w+)`", fault)
        assert named, fault
        for file, test in named:
            assert f"def {test}(" in (ROOT / "tests" / file).read_text(), fault
