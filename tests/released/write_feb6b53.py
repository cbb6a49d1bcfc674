"""Has release feb6b53 write the kinds of run that it added, and records what it makes of them.

Run this file with that release's checkout first on Python's path, in an empty folder:

    PYTHONPATH=RELEASE python write_feb6b53.py
    tar --owner=0 --group=0 --numeric-owner -cJf runs_feb6b53.tar.xz *
"""

import json
import shutil
from pathlib import Path

from tests.released.write_752d3c9 import COMMON, next_update, write_prompts
from tests.released.write_artefacts import run, write_model

QUESTIONS = {"file": "train.jsonl", "eval_file": "test.jsonl"}
QUESTIONS |= {"reward": "shop:in_thirds", "tools": ["shop:find"]}
PARTS = {
    "questions": {"id": "uniopsd_envs:Prompts-v0", "options": QUESTIONS},
    "house": {"id": "uniopsd_envs:Household-v0", "max_turns": 2},
}
RUNS = {
    "second_model": {"method": "opd", "teacher.model": "teacher"},
    "tools_in_a_mixture": {
        "env.id": "uniopsd_envs:Mix-v0",
        "env.options": json.dumps({"environments": PARTS}),
        "model.chat_template": "builtin:tools",
        "rollout.constrain": False,
        "rollout.max_prompt_tokens": 768,
    },
    "qwen3_5": {"model.name": "builtin:qwen3.5", "method": "gigpo"},
}
# Under this release, any of these rewards above 0 is a win.
SHOP = '''import zlib


def find(thing: str):
    """Tells where a thing lies."""
    return "BED"


def in_thirds(response, salt):
    return zlib.crc32(f"{salt} {response}".encode()) % 4 / 3
'''


def write_runs():
    facts = {}
    for name, settings in RUNS.items():
        flags = [f"--config.{key}={value}" for key, value in (COMMON | settings).items()]
        (summary,) = run("train", "--config=quickstart", *flags, f"--workdir={name}")
        (evaluation,) = run("evaluate", f"--workdir={name}")
        run("export", f"--workdir={name}", "--out=export")
        shutil.copy("export/model.safetensors", f"expected/{name}.safetensors")
        shutil.rmtree("export")
        facts[name] = {"summary": summary, "evaluation": evaluation}
        facts[name]["next_update"] = next_update(name)
    return facts


if __name__ == "__main__":
    Path("expected").mkdir()
    write_model()
    write_prompts()
    Path("marks.py").unlink()
    Path("shop.py").write_text(SHOP)
    flags = [f"--config.{key}={value}" for key, value in COMMON.items()]
    run("train", "--config=quickstart", *flags, "--workdir=tutor")
    run("export", "--workdir=tutor", "--out=teacher")
    Path("expected/facts.json").write_text(json.dumps(write_runs() | {"folder": str(Path.cwd())}))
    for folder in ("model", "tutor", "__pycache__"):
        shutil.rmtree(folder, ignore_errors=True)
