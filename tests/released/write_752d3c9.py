"""Has release 752d3c9 write runs of each kind, and records what it makes of them.

Run this file with that release's checkout first on Python's path, in an empty folder:

    PYTHONPATH=RELEASE python write_752d3c9.py
    tar --owner=0 --group=0 --numeric-owner -cJf runs_752d3c9.tar.xz *
"""

import json
import shutil
from pathlib import Path

from tests.released.write_artefacts import SETTINGS, run, write_model

# The rate is high, so that a stale teacher or a lost moment shows in the next update's rows.
COMMON = SETTINGS | {"num_updates": 3, "eval.every": 3, "log.rows_every": 3}
COMMON |= {"optim.learning_rate": 0.01}
OPTIONS = {"file": "train.jsonl", "eval_file": "test.jsonl", "reward": "marks:by_lot"}
RUNS = {
    "stale_teacher": {"method": "stepopsd", "teacher.refresh_every": 2},
    "peers": {"method": "placebo"},
    "skills": {"method": "sdar"},
    "constants": {"method": "hgpo", "credit.gamma": 0.9}
    | {"optim.schedule": "cosine", "optim.schedule_updates": 8},
    "constrained_lora": {"model.lora_rank": 2, "rollout.constrain": True},
    "prompts": {"method": "dr_grpo", "env.id": "uniopsd_envs:Prompts-v0"}
    | {"env.options": json.dumps(OPTIONS)},
}
REWARD = """import zlib


def by_lot(response, salt):
    return float(zlib.crc32(f"{salt} {response}".encode()) % 2)
"""


def write_prompts():
    Path("marks.py").write_text(REWARD)
    for name, things in (("train", ["KEY", "CUP"]), ("test", ["PEN", "HAT"])):
        rows = [
            {"prompt": f"bring {thing} to {place}", "salt": thing + place, "category": thing}
            for thing in things
            for place in ("BED", "SOFA", "DESK", "SINK")
        ]
        Path(f"{name}.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))


def next_update(name):
    """Trains a copy of the run for one more update."""
    shutil.copytree(name, "longer")
    last = json.loads(Path(name, "config.json").read_text())["num_updates"] + 1
    run("train", "--workdir=longer", f"--config.num_updates={last}", "--config.log.rows_every=1")
    shutil.copy(f"longer/rows/{last:06}.jsonl", f"expected/{name}.jsonl")
    line = json.loads(Path("longer/metrics.jsonl").read_text().splitlines()[-1])
    shutil.rmtree("longer")
    return line


def write_runs():
    facts = {}
    for name, settings in RUNS.items():
        flags = [f"--config.{key}={value}" for key, value in (COMMON | settings).items()]
        (summary,) = run("train", "--config=quickstart", *flags, f"--workdir={name}")
        facts[name] = {"summary": summary}
    flags = ["--config.method=no_fusion", "--config.num_updates=4"]
    (summary,) = run("train", "--from=peers", "--workdir=branch", *flags)
    facts["branch"] = {"summary": summary}
    for name, known in facts.items():
        known["next_update"] = next_update(name)
    for name in ("branch", "constrained_lora", "prompts"):
        (facts[name]["evaluation"],) = run("evaluate", f"--workdir={name}")
        run("export", f"--workdir={name}", "--out=export")
        shutil.copy("export/model.safetensors", f"expected/{name}.safetensors")
        shutil.rmtree("export")
    for name in ("branch", "prompts"):
        run("evaluate", f"--workdir={name}", "--step=0", "--samples=2", f"--out=kept_{name}")
        (facts[name]["comparison"],) = run("compare", f"kept_{name}", name)
    run("report", *facts, "--out=report")
    shutil.copy("report/runs.csv", "expected")
    shutil.rmtree("report")
    return facts


if __name__ == "__main__":
    Path("expected").mkdir()
    write_model()
    write_prompts()
    Path("expected/facts.json").write_text(json.dumps(write_runs()))
    shutil.rmtree("model")
    shutil.rmtree("__pycache__", ignore_errors=True)
