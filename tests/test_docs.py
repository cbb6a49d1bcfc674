"""The docs' commands and Python examples run, page by page.

Each command's flags and config are checked as written. It then runs on a few episodes of the
quickstart in place of its own config. What needs a compiler or a server runs in tests of its own.
"""

import io
import re
import shlex
import subprocess
import sys

import pytest

from tests.pages import PAGES, ROOT, blocks
from tests.runs import SMALL
from uniopsd import cli, load_config

SHORT = SMALL | {"num_updates": 1, "eval.every": 1, "imitate.steps": 2, "imitate.episodes": 8}
SHORT |= {"imitate.scratch_layers": 0}
AUDIT = "--tasks=4", "--rows=8", "--continuations=2"


def shortened(words):
    rest, overrides = cli._split_overrides(words)
    arguments = cli._parser().parse_args(rest)
    if getattr(arguments, "configs", None):  # A grid of real models is checked, and not trained.
        return [*words, "--print"]
    if name := getattr(arguments, "config", None):
        # A page's commands are for the project's root, and the tests run in an empty folder.
        load_config(str(ROOT / name) if name.startswith("examples/") else name, overrides)
        method = name.partition(":")[2]
        rest = [x for x in rest if not x.startswith("--config=")]
        rest.append(f"--config=quickstart{':' * bool(method)}{method}")
        foreign = "mesh.", "env.retriever", "checkpoint."
        if "SmolLM2" in overrides.get("model.name", ""):  # It would be downloaded.
            del overrides["model.name"]
        overrides = {k: x for k, x in overrides.items() if not k.startswith(foreign)} | SHORT
    if "--config.eval.episodes=0" in words:
        del overrides["eval.episodes"]
    if any(x.startswith("--from=") for x in rest):
        overrides["num_updates"] = 2
    if rest[0] == "sweep":  # One run of the first method: each is a process of its own.
        rest = [x.partition(",")[0] for x in rest]
    rest = [x for x in rest if not x.startswith("--split=")]
    if rest[0] == "audit" and "--stored" not in rest:
        rest += AUDIT
    if rest[0] == "report":
        rest = [x for x in rest if not x.startswith("--baseline=")]
    return rest + [f"--config.{key}={value}" for key, value in overrides.items()]


def run_shell(code, capsys):
    code = code.replace("\\\n", " ").replace("$config", "alfworld_3b")
    for written in re.findall(r"^echo '.*?' > \S+", code, re.S | re.M):
        subprocess.run(["sh", "-c", written], check=True)
    pattern = r"^\s*(?:\w+=\S+\s+)?(?:uniopsd |python launch/(?=\w+\.py))(.*)"
    for line in re.findall(pattern, code, re.M):
        name, *flags = shlex.split(line.partition(" > ")[0], comments=True)
        words = shortened([name.removesuffix(".py"), *flags])
        if name not in ("plan", "doctor", "serve") and not re.search(
            "--server|GEM|OpenEnv|wandb", line
        ):
            assert cli.main(words) == 0, (line, capsys.readouterr().err)


@pytest.mark.parametrize("page", [x for x in PAGES if blocks(x)], ids=lambda x: x.stem)
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    run_page(page, tmp_path, monkeypatch, capsys)


def run_page(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path, str(tmp_path)])
    monkeypatch.setattr(sys, "stdin", io.StringIO())
    for file, language, code in blocks(page):
        if file:
            (tmp_path / file).write_text(code)
        elif language == "python":
            exec(code, {})
        else:
            run_shell(code, capsys)
