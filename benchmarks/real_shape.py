"""Random bfloat16 weights of Qwen2.5-0.5B's shape, with its tokenizer, through a run's whole life.

It needs about 16 GB of memory and as much disk.
"""

import json
import os
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import ml_dtypes
import numpy as np
import safetensors

from tests.data import ROOT, shared
from tests.faults import tiny_flags, untimed_metrics
from tests.runs import command
from uniopsd.model.architecture import read_architecture
from uniopsd.model.hub.source import read_model_config
from uniopsd.model.hub.weights import save_weights

SHORT = {
    "env__max_turns": 2,
    "rollout__tasks": 1,
    "batch__tokens": 128,
    "eval__every": 0,
    "checkpoint__keep": 1,
    "optim__learning_rate": 1e-6,
}
PROBE = "model.layers.0.mlp.down_proj.weight"


def write_model(folder):
    folder.mkdir()
    for path in (*shared("qwen2.5/0.5b").iterdir(), *shared("qwen2.5/tokenizer").iterdir()):
        shutil.copyfile(path, folder / path.name)
    architecture = read_architecture(read_model_config(str(folder)))
    rng, shapes = np.random.default_rng(0), architecture.shapes()

    def draw(name):
        if name.endswith("scale"):
            return np.ones(shapes[name], ml_dtypes.bfloat16)
        return ((rng.random(shapes[name], np.float32) - 0.5) * 0.07).astype(ml_dtypes.bfloat16)

    save_weights(folder, architecture, draw, "bfloat16")
    return architecture.parameters


def measured(name, *arguments):
    start = time.perf_counter()
    process = subprocess.Popen(command(name, *arguments), cwd=ROOT)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, f"{name} failed"
    return {
        "seconds": round(time.perf_counter() - start),
        "cpu_seconds": round(usage.ru_utime + usage.ru_stime),
        "peak_gb": round(usage.ru_maxrss * 1024 / 1e9, 1),
    }


def probe(folder):
    files = (safetensors.safe_open(path, "numpy") for path in folder.glob("*.safetensors"))
    (file,) = (file for file in files if PROBE in set(file.keys()))
    return file.get_tensor(PROBE).astype(np.float32)


def gigabytes(folder):
    return round(sum(path.stat().st_size for path in folder.rglob("*")) / 1e9, 1)


def main(scratch):
    model, run, out = scratch / "model", scratch / "run", scratch / "out"
    result = {"parameters": write_model(model)}
    for phase, updates in (("load_update_save", 1), ("resume_update_save", 2)):
        flags = tiny_flags(run, model__name=model, num_updates=updates, **SHORT)
        result[phase] = measured("train", *flags)
        print(json.dumps(result), flush=True)
    result["export"] = measured("export", f"--workdir={run}", f"--out={out}")
    result["checkpoint_gb"] = gigabytes(run / "checkpoints/2")
    result["rows"] = [line["rollout/rows"] for line in untimed_metrics(run)[1:]]
    # Two steps of Adam move a weight by at most about twice the rate.
    result["largest_change"] = float(np.abs(probe(out) - probe(model)).max())
    assert 0 < result["largest_change"] < 3e-6
    print(json.dumps(result))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
