import json
import sys
from pathlib import Path

import pytest

from uniopsd import Method, load_config
from uniopsd.settings import freeze
from uniopsd.store.checksums import changed_modules, module_checksums

FILES = {
    "own_rule.py": "import numpy, os\nfrom own_lab.maths import half\n",
    "own_lab/__init__.py": "raise SystemExit('Nothing is run.')\n",
    "own_lab/maths.py": "from . import tables\n",
    "own_lab/tables.py": "",
    "own_game.py": "register('Game-v0', entry_point='own_board:Board')\n",
    "own_board.py": "",
    "own_marks.py": "x = 1\n",
    "own_tools.py": "",
    "own_notes.py": "",
}


@pytest.fixture
def config(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    (tmp_path / "own_lab").mkdir()
    for name, text in FILES.items():
        Path(name).write_text(text)
    options = {
        "reward": {"own_marks:strict": 1, "uniopsd_envs.rewards:numeric": 1},
        "parts": [{"tools": ["own_tools:add"], "game": "code:Taco", "url": "http://own_notes"}],
    }
    env = {"id": "own_game:Game-v0", "options": json.dumps(options)}
    return freeze({"method": "own_rule:METHOD", "env": env}, stored=True)


def test_named_modules_and_what_they_import_count_and_libraries_do_not(config):
    assert list(module_checksums(config)) == [
        *("own_board", "own_game", "own_lab", "own_lab.maths", "own_lab.tables"),
        *("own_marks", "own_rule", "own_tools"),
    ]


def test_an_edit_shows_and_line_endings_do_not(config):
    recorded = {module: [checksum] for module, checksum in module_checksums(config).items()}
    Path("own_marks.py").write_bytes(b"x = 1\r\n")
    Path("own_lab/tables.py").write_text("HALF = 0.6\n")
    assert changed_modules(recorded, module_checksums(config)) == ["own_lab.tables"]


def test_undoing_an_edit_that_has_trained_does_not_hide_it():
    assert changed_modules({"marks": ["first", "second"]}, {"marks": "first"}) == ["marks"]


def test_a_method_in_no_module_is_known_by_its_functions():
    first = Method(teacher=lambda rows, config: ["a"] * len(rows), name="mine")
    second = Method(teacher=lambda rows, config: ["b"] * len(rows), name="mine")
    before, after = (
        module_checksums(load_config("quickstart", {"method": x})) for x in (first, second)
    )
    assert changed_modules({name: [x] for name, x in before.items()}, after) == ["script:mine"]
