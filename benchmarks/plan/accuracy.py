"""Checks `plan --hardware=cpu` against the peak resident memory of a real run of two updates.

`plan` counts arrays alone. The same run with a very narrow model measures all the rest: Python,
the libraries and the compiler.
"""

import json
import os
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from tests.runs import command
from uniopsd.model.families import read_architecture
from uniopsd.model.hub.description import describing_files, read_model_config
from uniopsd.model.hub.source import model_folder
from uniopsd.model.hub.weights import save_weights
from uniopsd.settings import load_config
from uniopsd.tools.plan import plan

SHORT = {
    "num_updates": 2,
    "env.max_turns": 1,
    "rollout.tasks": 1,
    "rollout.group_size": 2,
    "batch.tokens": 128,
    "batch.sizes": 1,
    "rollout.max_prompt_tokens": 124,
    "eval.every": 0,
    "log.plot": False,
}


def write_model(folder: Path, width: int) -> int:
    folder.mkdir()
    files = describing_files(model_folder("builtin:household", weights=False))
    sizes = {"num_hidden_layers": 12, "hidden_size": width, "intermediate_size": 4 * width}
    files["config.json"] = json.dumps(json.loads(files["config.json"]) | sizes).encode()
    for name, content in files.items():
        (folder / name).write_bytes(content)
    architecture = read_architecture(read_model_config(str(folder)))
    rng, shapes = np.random.default_rng(0), architecture.shapes()
    save_weights(folder, architecture, lambda x: rng.random(shapes[x], np.float32) / 50, "float32")
    return architecture.parameters


def measured_peak(model: Path) -> int:
    flags = [f"--config.{key}={value}" for key, value in (SHORT | {"model.name": model}).items()]
    train = command("train", "--config=quickstart", f"--workdir={model}-run", *flags)
    # A process starts with its parent's peak, and the parent has written the model.
    timed = ["/usr/bin/time", "--format=%M", f"--output={model}-peak", *train]
    subprocess.run(timed, check=True, env=os.environ | {"JAX_PLATFORMS": "cpu"})
    return 1024 * int(Path(f"{model}-peak").read_text())


def main(scratch: Path) -> None:
    wide, narrow = scratch / "wide", scratch / "narrow"
    parameters, _ = write_model(wide, 896), write_model(narrow, 16)
    config = load_config("quickstart", SHORT | {"model.name": str(wide)})
    with ThreadPoolExecutor() as pool:
        peaks = pool.map(measured_peak, (wide, narrow))
        planned = plan(config, "cpu")["peak_bytes"]
    measured, rest = peaks
    result = {"planned_gb": planned, "measured_gb": measured, "rest_gb": rest}
    errors = {"error": planned / (measured - rest) - 1, "error_with_rest": planned / measured - 1}
    result = {k: x / 1e9 for k, x in result.items()} | errors
    print(json.dumps({"parameters": parameters} | {k: round(x, 3) for k, x in result.items()}))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
