"""The coding example's sandbox, and its second tries."""

import importlib
import socket

import pytest

from tests.data import ROOT
from tests.scripted import Scripted, play
from uniopsd import UserError, load_config

FOLDER = ROOT / "examples/coding"


@pytest.fixture
def sandbox(monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)
    module = importlib.import_module("sandbox")
    try:
        module.run("")
    except module.NoSandbox as error:
        pytest.skip(str(error))
    return module


def test_a_program_has_no_network_no_files_and_little_memory(sandbox, tmp_path, monkeypatch):
    monkeypatch.setenv("A_SECRET", "swordfish")
    (tmp_path / "mine").write_text("swordfish")
    assert sandbox.run("import os; print(os.environ.get('A_SECRET'))") == ("None\n", "")
    assert "FileNotFoundError" in sandbox.run(f"open('{tmp_path}/mine')")[1]
    assert "MemoryError" in sandbox.run("bytearray(2**30)")[1]
    with socket.create_server(("127.0.0.1", 0)) as ours:
        program = f"import socket; socket.create_connection({ours.getsockname()})"
        assert "ConnectionRefusedError" in sandbox.run(program)[1]


def test_a_time_out_and_a_failure_are_fed_back(sandbox, tmp_path):
    coder = importlib.import_module("coder")
    bodies = iter(["while True: pass", "return n", "return 3 * n"])
    engine = Scripted(lambda prompt: f"```python\ndef triple(n):\n    {next(bodies)}\n```")

    def agent(client, prompt):
        return coder.solve(client, prompt, [{"call": "triple(14)", "gives": "42"}])

    (episode,) = play(tmp_path, agent, engine)
    assert episode.won and episode.metrics["tries"] == 3
    assert "ran out of time" in episode.turns[0].next_observation
    assert "triple(14) gave 14" in episode.turns[1].next_observation


def test_without_a_sandbox_it_refuses(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(UserError, match="Install bubblewrap"):
        load_config(str(FOLDER / "coding_config.py"))
