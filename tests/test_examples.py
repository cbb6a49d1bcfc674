"""The examples run as their READMEs say, for one update of the quickstart's model."""

import http.server
import json
import re
import shlex
import shutil
import subprocess
import sys
import threading

import pytest

import uniopsd
from tests.data import ROOT
from tests.runs import SMALL, read_lines
from uniopsd import cli

TINY = SMALL | {
    "num_updates": 1,
    "model.name": "builtin:household",
    "model.lora_rank": 0,
    "rollout.tasks": 2,
    "rollout.group_size": 2,
    "rollout.max_prompt_tokens": 880,  # Its tokenizer spells out all but its own game's words.
    "rollout.max_response_tokens": 4,
    "eval.episodes": 4,
    "batch.tokens": 1024,
    "batch.lane_tokens": 1024,
    "imitate.steps": 1,
    "imitate.rows": 1,
}


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])


def sandbox_starts():
    words = "bwrap", "--unshare-all", "--ro-bind", "/", "/", "true"
    return shutil.which("bwrap") and subprocess.run(words, capture_output=True).returncode == 0


def metrics_of(example, capsys, *flags):
    readme = (ROOT / "examples" / example / "README.md").read_text().replace("\\\n", "")
    (command,) = re.findall(r"^uniopsd (.*)", readme, re.MULTILINE)
    words = [word.replace("=examples/", f"={ROOT}/examples/") for word in shlex.split(command)]
    status = cli.main([*words, *(f"--config.{key}={value}" for key, value in TINY.items()), *flags])
    assert status == 0, capsys.readouterr().err
    return read_lines(words[-1].removeprefix("--workdir=") + "/metrics.jsonl")[-1]


@pytest.mark.parametrize(
    ("example", "metric"),
    [("maths", "finished"), ("tool_agent", "tool_calls"), ("imitation", "tool_calls")],
)
def test_an_example_trains(example, metric, capsys):
    assert f"rollout/metrics/{metric}" in metrics_of(example, capsys)


def test_the_frameworks_example_trains_and_imports_nothing_of_ours(capsys):
    assert "uniopsd" not in (ROOT / "examples/sdk_agent/shop_agent.py").read_text()
    flags = "--config.rollout.max_prompt_tokens=1600", "--config.batch.tokens=2048"
    metrics = metrics_of("sdk_agent", capsys, *flags, "--config.batch.lane_tokens=2048")
    assert (metrics["rollout/rows"], metrics["rollout/limit_reached"]) == (4, 0)


@pytest.mark.skipif(not sandbox_starts(), reason="needs bubblewrap, and the right to run it")
def test_the_coding_example_trains(capsys):
    assert metrics_of("coding", capsys)["rollout/metrics/tries"] == 3


def test_the_distillation_example_trains(capsys):
    flags = "--config.teacher.model=builtin:household", "--config.eval.every=1"
    metrics = metrics_of("distillation", capsys, *flags)
    assert metrics["teacher/coverage"] == 1 and "eval/teacher_kl" in metrics


def test_error_messages_teach_in_under_15_lines(tmp_path, capsys):
    shutil.copytree(ROOT / "examples/error_messages", tmp_path, dirs_exist_ok=True)
    assert len((tmp_path / "errors.py").read_text().splitlines()) < 15
    assert metrics_of("error_messages", capsys)["teacher/coverage"] == 1
    for row in uniopsd.read_run("runs/errors").rows():
        assert row["teacher_prefix"].startswith("json.loads failed") and any(row["gaps"])


def test_the_judge_outlasts_a_busy_server(monkeypatch, capsys):
    refusals = [429, 503]

    class Judge(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            self.rfile.read(int(self.headers["Content-Length"]))
            self.send_response(refusals.pop() if refusals else 200)
            self.end_headers()
            self.wfile.write(json.dumps({"choices": [{"message": {"content": "3"}}]}).encode())

    with http.server.HTTPServer(("127.0.0.1", 0), Judge) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setenv("JUDGE_URL", f"http://127.0.0.1:{server.server_port}/v1")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        try:
            metrics = metrics_of("judge", capsys)
        finally:
            server.shutdown()
    assert not refusals
    assert metrics["rollout/metrics/clarity"] == pytest.approx(3 / 9)
    assert metrics["rollout/score"] == pytest.approx(3 / 9 + 0.2)


def test_the_notebook_ends_with_an_exported_model(tmp_path, monkeypatch):
    load_config = uniopsd.load_config
    small = TINY | {"eval.every": 1}
    monkeypatch.setattr(uniopsd, "load_config", lambda name, keys: load_config(name, keys | small))
    cells = json.loads((ROOT / "examples/first_model.ipynb").read_text())["cells"]
    variables = {}
    for code in ("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"):
        if code.startswith("!uniopsd export"):
            assert cli.main(shlex.split(code)[1:]) == 0
        elif not code.startswith(("%pip", "!uniopsd doctor")):  # These have tests of their own.
            exec(code, variables)
    assert list(tmp_path.glob("models/sums/*.safetensors"))
