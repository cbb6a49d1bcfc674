"""Time and memory of WebShop on a generated catalogue: `python -m benchmarks.webshop.scale [N]`.

Each product is a real one under a new ASIN, with a new word in its title and description, so that
the vocabulary grows too. Each phase runs in a fresh process, to measure its own memory.
"""

import concurrent.futures
import json
import multiprocessing
import os
import re
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.webshop.sample import FOLDER, play_buyer
from uniopsd import files
from uniopsd_envs.webshop.data import CATALOGUES
from uniopsd_envs.webshop.env import WebShopEnv


def generate(folder, count):
    real, notes = (files.read_json(FOLDER / name) for name in CATALOGUES["small"])
    listings, attributes = (folder / name for name in CATALOGUES["full"])
    generated_notes = {}
    with listings.open("w") as stream:
        for number in range(count):
            model, asin = real[number % len(real)], f"G{number:09}"
            texts = {key: f"{model[key]} {key[0]}{number}" for key in ("name", "full_description")}
            stream.write(("," if number else "[") + json.dumps({**model, **texts, "asin": asin}))
            generated_notes[asin] = notes[model["asin"]]
        stream.write("]")
    attributes.write_text(json.dumps(generated_notes))


def memory_mb(field):
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) // 1024


def build(folder):
    start = time.process_time()
    facts = WebShopEnv(str(folder), catalogue="full", title_nouns="words").describe()
    return {
        "goals": facts["train_goals"] + facts["test_goals"],
        "build_cpu_s": round(time.process_time() - start, 1),
        "build_peak_mb": memory_mb("VmHWM"),
    }


def play(folder):
    env = WebShopEnv(str(folder), catalogue="full", title_nouns="words")
    start = time.process_time()
    env.reset(options={"task": "0"})
    opening = time.process_time() - start
    *_, speed = play_buyer(env, map(str, range(200)))
    return {
        "open_cpu_ms": round(1e3 * opening, 1),
        "cpu_ms": speed,
        "worker_private_mb": memory_mb("RssAnon"),
    }


def in_fresh_process(function, *args):
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def megabytes(paths):
    return sum(path.stat().st_size for path in paths) // 2**20


def main(count=100_000):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        os.environ["UNIOPSD_CACHE"] = str(folder / "cache")
        generate(folder, count)
        results = {"products": count, "source_mb": megabytes(folder.glob("*.json"))}
        results |= in_fresh_process(build, folder) | in_fresh_process(play, folder)
        results["index_mb"] = megabytes((folder / "cache").rglob("*"))
    print(json.dumps(results))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
