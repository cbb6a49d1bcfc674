"""Has a release write what users store with it, and records what it makes of that.

Run this file with that release's checkout first on Python's path, in an empty folder:

    PYTHONPATH=RELEASE python write_artefacts.py && tar -cJf format_1.tar.xz *
"""

import contextlib
import io
import json
import os
import shutil
from pathlib import Path

import torch
import transformers

import uniopsd
from tests import lottery
from uniopsd.cli import main
from uniopsd_envs.searchqa.corpus import BM25Retriever

SETTINGS = {
    **{"model.name": "model", "env.id": lottery.ID, "env.max_turns": 3, "num_updates": 2},
    **{"rollout.tasks": 4, "rollout.group_size": 4, "batch.sizes": 1, "log.rows_every": 1},
    **{"eval.every": 2, "eval.episodes": 10, "checkpoint.keep": 1, "log.plot": False},
}
PASSAGES = "Otters hold hands.", "A heron waits in the river.", "The river otter eats fish."


def run(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main(list(arguments)) == 0
    return [json.loads(line) for line in printed.getvalue().splitlines()]


def write_model():
    household = Path(uniopsd.__file__).parent / "model/builtin/household"
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1}
    config = json.loads((household / "config.json").read_text()) | sizes
    torch.manual_seed(0)
    model = transformers.Qwen2ForCausalLM(transformers.Qwen2Config(**config, initializer_range=0.3))
    shutil.copytree(household, "model")
    model.save_pretrained("model")


def write_runs():
    flags = ["--config=quickstart", *(f"--config.{key}={x}" for key, x in SETTINGS.items())]
    expected = {}
    for name, more in (("full", []), ("lora", ["--config.model.lora_rank=2"])):
        run("train", *flags, *more, f"--workdir={name}")
        (evaluation,) = run("evaluate", f"--workdir={name}")
        run("export", f"--workdir={name}", f"--out=expected/{name}")
        shutil.copytree(name, "longer")
        run("train", *flags, *more, "--workdir=longer", "--config.num_updates=3")
        shutil.copy("longer/rows/000003.jsonl", f"expected/{name}/rows.jsonl")
        line = json.loads(Path("longer/metrics.jsonl").read_text().splitlines()[-1])
        expected[name] = {"evaluation": evaluation, "update_3": line}
        shutil.rmtree("longer")
    run("audit", "--workdir=full", "--tasks=8", "--rows=48", "--continuations=4")
    sweep = ["sweep", *flags, "--methods=uniopsd,gigpo", "--workdir=sweep"]
    run(*sweep)
    run("report", "sweep", "--baseline=gigpo", "--out=report")
    shutil.copy("report/results.csv", "expected")
    shutil.rmtree("report")
    shutil.rmtree("model")
    return expected | {"sweep": sweep}


def write_index():
    os.environ["UNIOPSD_CACHE"] = "cache"
    corpus = Path("corpus.jsonl")
    corpus.write_text("".join(json.dumps({"contents": text}) + "\n" for text in PASSAGES))
    return BM25Retriever(corpus).search(["river otters"], 3)[0]


if __name__ == "__main__":
    write_model()
    facts = write_runs() | {"river otters": write_index(), "folder": os.getcwd()}
    Path("expected/facts.json").write_text(json.dumps(facts))
