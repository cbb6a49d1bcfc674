"""The commands as a user meets them: help, quick refusals, and the docs' own environment."""

import json
import re
import subprocess
import sys

import pytest

from tests.data import ROOT
from tests.runs import cli, read_lines, results, small_flags
from uniopsd.cli import COMMANDS, main
from uniopsd.config import EnvConfig
from uniopsd.env.environment import Environment
from uniopsd.errors import UserError

EXAMPLE = re.findall(
    r"```python\n(.*?)```", (ROOT / "docs/how-to/environments.md").read_text(), re.S
)[0]


def test_help_loads_nothing_heavy():
    code = (
        "import sys, uniopsd.cli\n"
        "try: uniopsd.cli.main(['--help'])\n"
        "finally: print(sorted({'jax', 'numpy', 'transformers'} & set(sys.modules)))"
    )
    shown = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert shown.endswith("[]\n") and all(name in shown for name in COMMANDS)


@pytest.mark.parametrize("name", COMMANDS)
def test_each_command_has_a_launcher_and_an_example(name):
    shown = cli(name, "--help").stdout
    assert shown.startswith(f"usage: uniopsd {name}") and f"\n  uniopsd {name} " in shown


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--config.rollout.taks=1"], "Did you mean rollout.tasks"),
        (["--config.seed"], "has no value"),
        (["--confg.seed=1"], "unrecognized arguments"),
        (["--config=quickstart:ppo"], "Choose one of uniopsd"),
        (["--config=alfworld_3b", "--config.env.data_dir=nowhere"], "uniopsd prepare"),
        (["--config.model.name=./nowhere"], "There is no model"),
        (["--config.model.name=huge"], "GB of memory per device"),
        (["--config.mesh.fsdp=2"], "needs 2 devices"),
        (["--config.env.id=nowhere:Game-v0"], "Cannot find the environment"),
        (["--config.eval.split=dev"], "no split 'dev'"),
    ],
)
def test_train_refuses_with_one_message_and_leaves_nothing(
    tmp_path, monkeypatch, capsys, flags, message
):
    monkeypatch.chdir(tmp_path)
    config = json.loads((ROOT / "uniopsd/model/builtin/household/config.json").read_text())
    (tmp_path / "huge").mkdir()
    (tmp_path / "huge/config.json").write_text(json.dumps(config | {"hidden_size": 2**20}))
    assert main(["train", "--config=quickstart", *flags]) == 1
    out, error = capsys.readouterr()
    assert out == "" and error.count("\n") == 1 and message in error
    assert not (tmp_path / "runs").exists()


def test_a_hub_that_cannot_be_reached_is_explained(monkeypatch, capsys):
    def refuse(*args, **kwargs):
        raise ConnectionError

    monkeypatch.setattr("huggingface_hub.snapshot_download", refuse)
    assert main(["evaluate", "--config=quickstart", "--config.model.name=someone/model"]) == 1
    assert "Cannot get the model 'someone/model'" in capsys.readouterr().err


def test_the_docs_environment_trains_in_workers_and_names_its_folder(tmp_path):
    (tmp_path / "errands.py").write_text(EXAMPLE)
    flags = small_flags(env__id="errands:Errands-v0", rollout__workers=2)
    process = cli("train", *flags, cwd=tmp_path)
    [summary] = results(process)
    assert re.fullmatch(r"runs/quickstart-uniopsd-seed0-\w{6}", summary["workdir"])
    assert summary["workdir"] in process.stderr
    rows = read_lines(tmp_path / summary["workdir"] / "rows/000002.jsonl")
    assert {row["task"] for row in rows} == {"bed", "desk", "sink", "sofa"}
    assert all(row["reward"] == 10 * (row["action"] == f"go {row['task']}") for row in rows)
    assert any(row["won"] for row in rows)


@pytest.mark.parametrize(
    ("case", "old", "new", "message"),
    [
        (1, "return PLACES", "return [1, 2]", "at least one string"),
        (2, ', {"anchor": self.place}', "", r"\(prompt, info\) from reset"),
        (4, "won, False, info", "won, info", "terminated, truncated"),
        (5, "10.0 * won", "float('nan')", "finite number"),
    ],
)
def test_a_broken_contract_is_named(tmp_path, monkeypatch, case, old, new, message):
    assert old in EXAMPLE
    source = EXAMPLE.replace(old, new).replace("Errands-v0", f"Broken-v{case}")
    (tmp_path / f"broken{case}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(UserError, match=message):
        environment = Environment(EnvConfig(id=f"broken{case}:Broken-v{case}"))
        environment.reset(environment.tasks("train")[0])
        environment.step("go bed")
